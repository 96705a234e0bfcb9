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
