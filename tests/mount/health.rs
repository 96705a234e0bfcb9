//! What `status` and a scrub say is true, and what is beyond recovery costs only itself.

use crate::harness::{BY_HAND, Pool, eventually};

#[test]
fn a_disk_that_returns_zeroed_counts_for_nothing_until_it_is_verified() {
    let mut pool = Pool::mounted(&format!("{BY_HAND}segment_size = '4MiB'\n"), 10);
    pool.fill(60);
    pool.unmount();
    pool.sh("for f in d3/*.seg; do fallocate -p -l $(stat -c %s $f) $f || true; done");
    pool.mount();
    pool.sh("cmp -n 30M big mnt/big");
    eventually("the doubt", || pool.disk_state("d3") == "stale");
    pool.remount();
    let (code, status) = pool.report("status");
    assert!(code == 3 && status["tolerates"] == 4, "{status}");
    assert_eq!(pool.report("repair").0, 0);
    assert_eq!(pool.report("scrub").1["errors_found"], 0);
}

#[test]
fn a_disk_that_goes_bad_behind_a_scrub_is_verified_too() {
    let settings = format!("{BY_HAND}segment_size = '2MiB'\nrepair_rate = '8MB'\n");
    let pool = Pool::mounted(&settings, 10);
    pool.fill(40);
    let mut scrub = pool.command("frfs scrub mnt").spawn().unwrap();
    eventually("the scrub", || {
        pool.report("status").1["progress"][0]["done_bytes"].as_u64() > Some(8 << 20)
    });
    pool.sh("for f in $(find d3 -size +500k); do fallocate -p -l 400k $f; done");
    assert!(scrub.wait().unwrap().success());
    assert_eq!(pool.report("scrub").1["errors_found"], 0);
}

#[test]
fn every_lost_file_is_named_and_stays_named_until_it_is_deleted() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh("for i in $(seq 10 69); do head -c 1M /dev/urandom > mnt/$i; done");
    pool.unmount();
    pool.sh("segment=$(ls -S d0 | head -1)
         for share in d?/*${segment##*-}; do for at in 0 2 4 12 14 16; do
             dd if=/dev/zero of=$share bs=1M seek=$at count=1 conv=notrunc
         done; done");
    pool.mount();
    let named = pool.sh("frfs scrub mnt --json | jq -r '.lost_files[]' | sort || true");
    let unreadable = "cd mnt; for f in $(ls); do cat $f > /dev/null || echo /$f; done";
    pool.kill();
    pool.mount();
    let listed = "frfs status mnt --json | jq -r '.lost_files[]' | sort || true";
    assert!((20..60).contains(&named.lines().count()) && named == pool.sh(listed));
    assert_eq!(named, pool.sh(unreadable));
    pool.sh(&format!("({listed}) | sed s/^/mnt/ | xargs rm; sync mnt"));
    pool.wait_until_healthy();
    assert_eq!(pool.sh(unreadable), "");
}

#[test]
fn extract_pieces_files_together_unasked_if_no_earlier_state_has_any() {
    let mut pool = Pool::mounted("code = 'complete:3'\ntolerate = 1\n", 3);
    pool.sh("touch mnt/{1..900}");
    pool.unmount();
    pool.sh(
        "rm -r d2; for d in d0 d1; do fallocate -p -l 4096 $(ls $d/*00000001.seg | tail -1); done",
    );
    pool.refuses("frfs extract --to out --json d0 d1", 4, "pieced");
    pool.sh("test $(ls out | wc -l) -gt 600");
}

#[test]
fn extract_saves_what_a_damaged_journal_still_describes() {
    let mut pool = Pool::mounted("code = 'complete:3'\ntolerate = 1\n", 3);
    pool.random_file("big", 2);
    let length = |pool: &Pool| pool.sh("stat -c %s $(ls d0/*00000001.seg | tail -1)");
    pool.sh("cp big mnt/early; sync mnt");
    let start = length(&pool);
    pool.sh("touch mnt/z{1..900}; sync mnt; cp big mnt/late; sync mnt");
    pool.kill();
    pool.sh(&format!(
        "rm -r d2; for d in d0 d1; do
             fallocate -p -o {start} -l 4096 $(ls $d/*00000001.seg | tail -1)
         done"
    ));
    pool.refuses("frfs mount pool.toml mnt", 4, "frfs extract");
    pool.refuses("frfs extract --to before d0 d1", 4, "--salvage");
    pool.sh("cmp big before/early; test ! -e before/late");
    pool.refuses(
        "frfs extract --salvage --to all --json d0 d1",
        4,
        "journal_damage",
    );
    pool.sh("cmp big all/early; cmp big all/late");
}
