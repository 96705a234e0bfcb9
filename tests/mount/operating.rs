//! Replacing disks, and hearing of changes.

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

#[test]
fn replace_moves_a_disk_and_rewrites_the_config() {
    let mut pool = Pool::mounted(&format!("# kept\n{BY_HAND}repair_rate = '50MB'\n"), 10);
    pool.fill(8);
    pool.refuses(
        "mkdir used; touch used/file; frfs replace mnt d2 used",
        2,
        "not empty",
    );
    pool.refuses("frfs replace mnt d2 d3", 2, "the same directory");
    pool.refuses("frfs replace mnt d2 mnt/inner", 2, "inside the pool");
    pool.sh("frfs replace mnt d2 'new one'; rm -rf d2");
    pool.unmount();
    pool.sh("rm -rf d3; frfs replace pool.toml d3 newer");
    pool.sh(
        "grep '# kept' pool.toml; grep 'new one' pool.toml; grep newer pool.toml; rm -rf d[5-9]",
    );
    pool.mount();
    pool.verify();
}

#[test]
fn the_hook_hears_of_a_lost_disk_and_of_the_recovery() {
    let hook =
        "on_event = 'echo $FRFS_EVENT ${FRFS_DISK##*/} $FRFS_STATE >> $FRFS_MOUNT/../events'\n";
    let pool = Pool::mounted(&format!("{PETERSEN}{hook}"), 10);
    pool.sh("mv d7 gone");
    eventually("the last event", || {
        pool.run("grep 'pool healthy' events").status.success()
    });
    pool.sh(
        "grep 'disk d7 blank' events; grep 'pool degraded' events; grep 'disk d7 online' events",
    );
}

#[test]
fn metrics_escape_the_names_of_disks() {
    let pool = Pool::planned(BY_HAND, 10);
    pool.sh(r#"frfs init odd.toml --data-packets 3 --disks a 'b"\' c; rm -r c"#);
    let metrics = pool.sh("frfs status odd.toml --prometheus || test $? = 3");
    let online: Vec<_> = metrics
        .lines()
        .filter(|line| line.starts_with("frfs_disk_online"))
        .collect();
    assert!(
        online[1].ends_with(r#"/b\"\\"} 1"#) && online[2].ends_with(r#"/c"} 0"#),
        "{metrics}"
    );
}

#[test]
fn a_spare_takes_over_from_an_unmounted_drive_and_swaps_roles_with_it() {
    let mut pool = Pool::planned(
        &format!("{PETERSEN}spares = ['s0', 's1']\nspare_delay = '3s'\n"),
        10,
    );
    pool.sh("for d in d3 s0 s1; do mkdir $d; mount -t tmpfs none $d; done; frfs init pool.toml; umount s0");
    pool.mount();
    pool.fill(8);
    let spares = |pool: &Pool| {
        pool.sh("{ frfs status mnt --json || :; } | jq -r '.spares[] | .path[-2:] + .state'")
    };
    assert_eq!(spares(&pool), "s0missing\ns1spare");
    pool.sh("umount -l d3");
    assert_eq!(pool.disk_state("d3"), "missing");
    pool.wait_until_healthy();
    pool.remount();
    assert_eq!(pool.disk_state("s1"), "online");
    assert_eq!(spares(&pool), "d3missing\ns0missing");
    assert_eq!(pool.sh("find d3 s0 -type f; mount -t tmpfs none d3"), "");
    assert_eq!(spares(&pool), "d3spare\ns0missing");
    pool.sh("frfs replace mnt d3 s1");
    pool.unmount();
    pool.sh("grep -x \"spares = .'s0'.\" pool.toml; rm -rf d[5-9]");
    pool.mount();
    pool.verify();
}

#[test]
fn a_pattern_names_the_disks_even_when_one_is_gone() {
    let mut pool = Pool::planned("", 0);
    pool.sh("mkdir disk{1..10}; touch disk.txt
             printf 'code = \"Petersen\"\\r\\nrepair_delay = \"1s\"\\r\\ndisks = [\"disk*/é b/\"]' > pool.toml
             frfs init pool.toml --json | jq -e '.disks[9].path | endswith(\"/disk10/é b\")'");
    pool.mount();
    pool.fill(4);
    pool.unmount();
    pool.sh("rm -r disk7");
    pool.mount();
    pool.wait_until_healthy();
    pool.unmount();
    pool.sh("rm -r disk2; frfs replace pool.toml 'disk2/é b' other; rm -r disk[3-7]");
    pool.mount();
    pool.verify();
    pool.refuses(
        "mkdir x{1..4}; echo 'code = \"complete:3\"\ndata_packets = 3\ndisks = [\"x?\"]' > x.toml; frfs init x.toml",
        2,
        "matches 4",
    );
}

#[test]
fn repair_and_scrub_keep_to_the_rate_and_show_progress_on_a_terminal_only() {
    let pool = Pool::mounted(&format!("{BY_HAND}repair_rate = '4MB'\n"), 10);
    pool.fill(8);
    pool.sh("rm -rf d3");
    for command in ["repair", "scrub"] {
        let script = format!("TERM=xterm script -qec 'stty cols 100; frfs {command} mnt' shown");
        let mut job = pool
            .command(&script)
            .stdout(std::process::Stdio::null())
            .spawn()
            .unwrap();
        while job.try_wait().unwrap().is_none() {
            // A stripe is counted when its turn comes, so the count may be one stripe ahead.
            pool.sh("{ frfs status mnt --json || :; } |
                     jq -e 'all(.progress[]; .done_bytes < 4e6 * .elapsed_seconds + 6e6)'");
        }
        pool.sh(&format!("grep -aE '{command} .* of .*B/s, .* left' shown"));
    }
    assert_eq!(pool.sh("frfs scrub mnt 2>&1 > /dev/null"), "");
}
