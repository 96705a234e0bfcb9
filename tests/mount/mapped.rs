//! Files that are written through a mapping which is still held.
//!
//! Closing any descriptor of a file writes its dirty pages, and so does starting a program. So
//! the mapping is made by a program of its own, `tests/data/mapped.c`.

use crate::harness::{PETERSEN, Pool};

fn pool() -> Pool {
    let pool = Pool::mounted(PETERSEN, 10);
    pool.sh("cc -o mapped $SUITES/mapped.c");
    pool
}

#[test]
fn holes_blocks_and_times_count_what_a_mapping_holds() {
    pool().sh("cd mnt; ../mapped check");
}

#[test]
fn cp_and_tar_copy_what_a_mapping_holds() {
    pool().sh("head -c 4M /dev/zero | tr '\\0' x >expected
         for copy in 'cp mnt/f out' 'tar -Scf - mnt/f | tar -xOf - >out' 'cp mnt/f mnt/g; cp mnt/g out'; do
             rm -f mnt/f out; ./mapped hold mnt/f \"$copy\"; cmp expected out
         done");
}

#[test]
fn sigterm_and_sync_keep_what_a_mapping_holds() {
    let mut pool = pool();
    pool.sh("head -c 4M /dev/zero | tr '\\0' x >expected");
    let pid = pool.counter("status", "Pid:");
    let gone = format!("while grep -qs '^State:.[^Z]' /proc/{pid}/status; do sleep 0.1; done");
    pool.sh(&format!("./mapped hold mnt/ended \"kill {pid}; {gone}\""));
    pool.reap();
    pool.mount_with("syncfs");
    let pid = pool.counter("status", "Pid:");
    pool.sh(&format!(
        "./mapped hold mnt/synced 'sync -f mnt/ended; kill -KILL {pid}'"
    ));
    pool.kill();
    pool.mount();
    pool.sh("cmp expected mnt/ended; cmp expected mnt/synced");
}

#[test]
fn a_lock_keeps_the_stores_before_it_and_drops_those_after_it() {
    let mut pool = pool();
    pool.sh("head -c 4M /dev/zero | tr '\\0' x >expected; cd mnt; ../mapped lock");
    pool.remount();
    pool.sh("cmp expected mnt/log; cmp expected mnt/fixed");
}
