//! Pools that released versions wrote. Never make one again: it must open as it is.

use crate::harness::{Pool, eventually};

/// It has two layouts, an open journal, a tail, and each kind of file.
#[test]
fn version_1_opens_in_the_midst_of_a_reshape() {
    for lost in ["none", "d0", "d1 d3"] {
        let mut pool = Pool::planned("code = 'complete:4'\ndata_packets = 5\n", 4);
        pool.sh(&format!(
            "tar xf $SUITES/pool-v1-reshaping.tar.gz; rm -rf {lost}; frfs extract --to out d?"
        ));
        let verify = |pool: &Pool, root: &str| {
            let listing = pool.sh(&format!(
                "cd {root}; seq 30000 | sed 1s/1/x/ | cmp - dir/numbers; seq 500 | cmp - late
                 cmp sparse <(head -c 1M /dev/zero; echo end); test linked -ef dir/numbers
                 readlink link; getfattr --only-values -n user.colour sparse; echo
                 stat -c '%n %A %u:%g %t,%T %.9Y' dir linked null; ls -A | wc -l"
            ));
            let expected = "dir/numbers\nblue\ndir drwxr-s--- 1:2 0,0 1000000000.000000001\n\
                            linked -rw-r----- 1:2 0,0 1000000000.000000001\n\
                            null crw-rw-rw- 1:2 1,3 1000000000.000000001\n6";
            assert_eq!(listing, expected);
        };
        verify(&pool, "out");
        pool.sh("for d in d0 d1 d2 d3; do test -e $d || frfs replace pool.toml $d $d || test $? = 3; done");
        pool.mount();
        eventually("the reshape", || {
            pool.report("status").1["reshape"].is_null()
        });
        assert_eq!(pool.report("scrub").1["errors_found"], 0);
        verify(&pool, "mnt");
    }
}

/// It has a checkpoint, stripes of several depths with a tail after them, a long commit, a torn
/// one, an orphan, a suspect disk, a marker, and counts of errors.
#[test]
fn version_1_opens_after_a_crash() {
    let mut pool = Pool::planned("code = 'complete:3'\ndata_packets = 3\n", 3);
    pool.sh("tar xf $SUITES/pool-v1-crashed.tar.gz");
    let (code, status) = pool.report("status");
    assert_eq!((code, pool.disk_state("d2")), (3, "stale".into()));
    assert_eq!(
        status["disks"][0]["errors"],
        serde_json::json!({"read": 0, "write": 0, "checksum": 2})
    );
    assert_eq!(status["last_scrub"]["errors_found"], 2);
    pool.sh("frfs repair pool.toml; rm -r d0");
    pool.mount();
    pool.sh(
        "cd mnt; cmp log <(for n in 40000 30000 100; do seq $n; done); cmp early/count <(echo 79)
         cmp <(getfattr --only-values -n user.long log) <(seq 6000)",
    );
    assert_eq!(
        pool.sh("ls mnt; df --output=iused mnt | tail -1 | tr -d ' '"),
        "early\nlog\n4"
    );
}

/// It was grown from four disks to six by `add`. It has shares that have moved, and a
/// disk that is leaving and still has some.
#[test]
fn version_2_opens_spread_and_in_the_midst_of_a_removal() {
    let settings = "code = 'complete:4'\ndata_packets = 5\nspread = true\n";
    for lost in ["none", "d0 d4", "d2 d5"] {
        let mut pool = Pool::planned(settings, 6);
        pool.sh(&format!(
            "tar xf $SUITES/pool-v2-spread.tar.gz; rm -rf {lost}"
        ));
        let verify = "for i in 1 2 3 4 5 6; do seq $i 40000 | cmp - $i; done; seq 500 | cmp - late";
        pool.sh(&format!("frfs extract --to out d?; cd out; {verify}"));
        pool.mount();
        pool.sh(&format!("cd mnt; {verify}"));
        if lost == "none" {
            eventually("the removal", || pool.sh("ls d2").is_empty());
            assert_eq!(pool.report("scrub").1["errors_found"], 0);
        }
    }
}

/// It has two snapshots and a deleted one, clones, moved bytes, flags, a reservation and a whiteout.
#[test]
fn version_2_opens_with_snapshots() {
    let mut pool = Pool::planned("code = 'complete:3'\ndata_packets = 3\n", 3);
    pool.sh("tar xf $SUITES/pool-v2-snapshots.tar.gz; rm -r d1; touch d1");
    pool.mount();
    let listing = pool.sh(
        "cd mnt; seq 30000 | sed 1s/1/x/ | cmp - dir/numbers; seq 30000 | cmp - clone
         stat -c '%n %s %b' reserved; stat -c '%n %t,%T %F' hidden; lsattr fixed | tr -d -- -
         test $(stat -c %W clone) -gt 1700000000; ls; cd .frfs/snapshots; ls
         seq 30000 | cmp - first/dir/numbers; cat first/gone; ls first second
         getfattr --only-values -n user.colour first/gone",
    );
    let expected = "reserved 1048576 2048\nhidden 0,0 character special file\ni fixed\n\
                    clone\ndir\nfixed\nhidden\nreserved\nfirst\nsecond\nbye\n\
                    first:\ndir\ngone\n\nsecond:\nclone\ndir\nblue";
    assert_eq!(listing, expected);
}

/// It has an open journal with a torn commit, a tail, a disk that is suspect and behind, a known
/// loss, and a paused scrub.
#[test]
fn version_2_opens_after_a_crash() {
    let mut pool = Pool::planned("code = 'complete:4'\ndata_packets = 5\n", 4);
    pool.sh("tar xf $SUITES/pool-v2-crashed.tar.gz");
    let (code, status) = pool.report("status");
    assert_eq!((code, pool.disk_state("d3")), (4, "stale".into()));
    assert_eq!(status["lost_files"], serde_json::json!(["/ruined"]));
    assert_eq!(status["paused_scrub"]["resumes_unasked"], false);
    pool.sh("frfs repair pool.toml || test $? = 4; rm -r d0; touch d0");
    pool.mount();
    pool.sh("cd mnt; cmp log <(for n in 40000 30000 100; do seq $n; done)");
    assert_eq!(pool.sh("ls mnt"), "log\nruined");
}
