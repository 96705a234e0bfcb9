//! The commands that the README and the operating page show, run word for word.

use crate::harness::{FRFS, Pool};

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");

/// Writes the `sh` blocks of a page to `page.sh`, but for the lines that build or test frfs.
fn save_commands(pool: &Pool, page: &str) {
    let text = std::fs::read_to_string(format!("{REPOSITORY}/{page}")).unwrap();
    let blocks = text.split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.split("```").next().unwrap().lines());
    let lines = lines.map(|line| line.replace("cargo run --release --", "frfs"));
    let lines = lines.filter(|line| !line.starts_with("cargo ") && !line.starts_with("scripts/"));
    std::fs::write(pool.path("page.sh"), lines.collect::<Vec<_>>().join("\n")).unwrap();
}

#[test]
fn the_readme_works() {
    let pool = Pool::planned("", 0);
    save_commands(&pool, "README.md");
    pool.sh("rm pool.toml; . page.sh; frfs extract --to out d0 d1; diff -r --no-dereference /usr/include out/include");
}

#[test]
fn the_operating_page_works_from_the_package_on_ext4_and_xfs() {
    let pool = Pool::planned("", 0);
    save_commands(&pool, "docs/operating.md");
    let said = pool.sh(&format!(
        "FRFS={FRFS} {REPOSITORY}/scripts/deb.sh .; unshare -m bash $SUITES/alone.sh bash $SUITES/machine.sh"
    ));
    for words in [
        "exit code 3",
        "any 4 more disks may be lost",
        "found 0 errors",
        "/mnt/disk12/frfs joins",
    ] {
        assert!(said.contains(words), "{said}");
    }
}
