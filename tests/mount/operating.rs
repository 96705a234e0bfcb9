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
fn a_spare_takes_over_from_a_faulted_drive() {
    let mut pool = Pool::planned(
        &format!("{PETERSEN}spares = ['s0']\nspare_delay = '3s'\n"),
        10,
    );
    pool.sh("mkdir d3 drive s0; mount --bind drive d3; frfs init pool.toml");
    pool.mount();
    pool.fill(8);
    pool.unmount();
    pool.sh("mount -o remount,bind,ro d3");
    pool.mount();
    eventually("the spare at work", || {
        pool.sh("{ frfs status mnt --json || :; } | jq '.disks[].path'")
            .contains("/s0")
    });
    pool.wait_until_healthy();
    pool.unmount();
    pool.sh("umount d3; rm -rf d[5-9]");
    pool.mount();
    pool.verify();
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
    pool.refuses("frfs replace mnt d3 s0", 1, "mount it there");
    pool.sh("umount -l d3");
    assert_eq!(pool.disk_state("d3"), "missing");
    pool.wait_until_healthy();
    pool.remount();
    assert_eq!(pool.disk_state("s1"), "online");
    assert_eq!(spares(&pool), "d3missing\ns0missing");
    assert_eq!(pool.sh("find d3 s0 -type f; mount -t tmpfs none d3"), "");
    assert_eq!(spares(&pool), "d3spare\ns0missing");
    pool.refuses("frfs replace mnt s0 s1", 2, "not among the disks");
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
    pool.sh("mkdir disk11; frfs replace pool.toml 'disk2/é b' 'disk11/é b'; rm -r disk[2-7]");
    pool.mount();
    pool.verify();
    pool.refuses(
        "mkdir x{1..4}; echo 'code = \"complete:3\"\ndata_packets = 3\ndisks = [\"x?\"]' > x.toml; frfs init x.toml",
        2,
        "lists 4",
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
            pool.sh("{ frfs status mnt --json || :; } |
                     jq -e 'all(.progress[]; .done_bytes <= 4e6 * .elapsed_seconds)'");
        }
        pool.sh(&format!("grep -aE '{command} .* of .*B/s, .* left' shown"));
    }
    assert_eq!(
        pool.sh("frfs scrub mnt 2>&1 > /dev/null; frfs unmount mnt"),
        ""
    );
    pool.sh("TERM=xterm script -qec 'stty cols 100; frfs extract --to out d?' shown; grep -aE 'extract .* of .* left' shown");
}

#[test]
fn a_disk_on_sshfs_is_cut_off_and_catches_up() {
    let pool = Pool::planned(
        "code = 'complete:4'\ndata_packets = 5\ndisk_timeout = '5s'\n",
        4,
    );
    pool.random_file("big", 16);
    pool.sh("unshare -n bash $SUITES/remote.sh");
}

#[test]
fn a_config_means_the_same_however_it_is_saved() {
    let pool = Pool::planned("", 0);
    let text = "code = 'Complete:3'\ndata_packets = 3\ndisks = ['~/a/', 'b c//', './é']\n";
    std::fs::write(pool.path("pool.toml"), text).unwrap();
    let expected =
        pool.sh("HOME=$PWD frfs init pool.toml --json | jq -c '[.pool_id, .disks[].path]'");
    for save in [
        "sed '1s/^/\\xef\\xbb\\xbf/'",
        "sed 's/$/\\r/'",
        "iconv -f UTF-8 -t UTF-16",
        "iconv -f UTF-8 -t UTF-16BE",
    ] {
        let status = "HOME=$PWD frfs status saved.toml --json | jq -c '[.pool_id, .disks[].path]'";
        assert_eq!(
            pool.sh(&format!("{save} pool.toml > saved.toml; {status}")),
            expected
        );
    }
    pool.refuses(
        "iconv -f UTF-8 -t LATIN1 pool.toml > saved.toml; frfs status saved.toml",
        2,
        "save it as UTF-8",
    );
}

#[test]
fn a_mount_point_that_a_crash_left_dead_is_recovered() {
    let pool = Pool::mounted(PETERSEN, 10);
    pool.sh("echo kept > mnt/file; sync mnt");
    pool.signal("KILL");
    eventually("its death", || !pool.run("stat -f mnt").status.success());
    pool.refuses("frfs status mnt", 1, "mount the pool again");
    assert_eq!(
        pool.sh("frfs mount pool.toml mnt; cat mnt/file; frfs unmount mnt"),
        "kept"
    );
}

#[test]
fn no_spare_makes_a_majority_of_a_minority() {
    let pool = Pool::planned(
        "code = 'complete:3'\ndata_packets = 2\nspares = ['s']\nspare_delay = '0s'\n",
        3,
    );
    pool.sh("mkdir drives; mount -t tmpfs none drives; sed -i 's|\"d\\([12]\\)|\"drives/\\1|g' pool.toml; frfs init pool.toml");
    pool.sh("frfs mount pool.toml mnt; umount -l drives; sleep 2");
    assert_eq!(pool.report("repair").0, 3);
    pool.refuses("test ! -e s && echo x > mnt/file", 1, "Read-only");
    pool.sh("frfs unmount mnt");
}

#[test]
fn a_replaced_disk_does_not_vouch_for_an_old_history() {
    let mut pool = Pool::mounted("code = 'complete:3'\ndata_packets = 2\n", 3);
    pool.sh("frfs replace mnt d0 new");
    pool.unmount();
    pool.sh("mkdir away; mv new d2 away; mv d0 new");
    assert_eq!(pool.report("status").1["needs_force"], true);
    pool.refuses("frfs repair pool.toml", 1, "--force");
}
