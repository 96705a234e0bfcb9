//! Disks that are unmounted, shuffled, stale, full, read-only or rotten.

use std::os::unix::fs::FileExt;

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

/// Overwrites a block in the middle of the largest segment file of each disk.
fn rot(pool: &Pool, disks: &str, blocks: u32) {
    pool.sh(&format!(
        "for d in {disks}; do dd if=/dev/urandom of=$(ls -S $d/*.seg | sed -n 1p) bs=4k seek=200 \
         count={blocks} conv=notrunc,fsync status=none; done"
    ));
}

#[test]
fn nothing_lands_on_the_mount_point_of_an_unmounted_drive() {
    let mut pool = Pool::on_drives(PETERSEN, &[64; 10]);
    pool.sh("umount -l d2");
    for _live_then_before_mounting in 0..2 {
        pool.fill(4);
        pool.sh("sleep 2");
        assert_eq!(pool.report("repair").0, 3);
        assert_eq!(pool.disk_state("d2"), "missing");
        assert_eq!(pool.sh("ls -A d2"), "");
        pool.remount();
    }
    pool.sh("mount -t tmpfs none d2");
    pool.wait_until_healthy();
    pool.verify();
}

#[test]
fn shuffled_disks_need_no_repair() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(4);
    pool.unmount();
    pool.sh("mv d0 x; mv d7 d0; mv d3 d7; mv x d3");
    assert_eq!(pool.report("status").0, 0);
    assert_eq!(pool.report("repair").1["bytes_written"], 0);
    pool.mount();
    pool.verify();
}

#[test]
fn a_stale_disk_gets_only_the_difference() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(60);
    pool.sh("echo old > mnt/a; echo doomed > mnt/b; sync mnt; mv d1 away");
    pool.sh("rm mnt/b; mv mnt/a mnt/c; echo new > mnt/c");
    pool.remount();
    pool.sh("mv away d1");
    let (code, report) = pool.report("repair");
    assert_eq!(code, 0);
    assert!(
        (1..2 << 20).contains(&report["bytes_written"].as_u64().unwrap()),
        "{report}"
    );
    pool.unmount();
    pool.sh("rm -rf d[5-9]");
    pool.mount();
    pool.verify();
    assert_eq!(pool.sh("ls mnt; cat mnt/c"), "big\nc\nlinux\nnew");
}

#[test]
fn a_minority_is_written_only_by_force_and_never_merged() {
    let mut pool = Pool::mounted(
        "code = 'complete:5'\ndata_packets = 7\nauto_repair = false\n",
        5,
    );
    pool.unmount();
    pool.sh("mkdir away; mv d3 d4 away");
    pool.mount();
    pool.sh("echo majority > mnt/file");
    pool.unmount();
    pool.sh("mv away/* .; mv d0 d1 d2 away; frfs mount pool.toml mnt");
    pool.refuses("echo minority > mnt/file", 1, "Read-only");
    pool.sh("mv away/d0 .");
    assert_eq!(pool.disk_state("d0"), "newer");
    pool.sh("mv d0 away");
    pool.sh("frfs unmount mnt; frfs mount pool.toml mnt --force; echo minority > mnt/file");
    pool.sh("frfs unmount mnt; mv away/* .; md5sum d3/* d4/* > sums");
    pool.mount();
    assert_eq!(pool.report("repair").0, 3);
    assert_eq!(pool.disk_state("d3"), "diverged");
    assert_eq!(pool.sh("cat mnt/file; md5sum --quiet -c sums"), "majority");
}

#[test]
fn a_full_pool_says_so_and_can_still_delete() {
    let mut pool = Pool::on_drives(PETERSEN, &[32; 10]);
    let promised = pool.free_bytes();
    pool.refuses("dd if=/dev/urandom of=mnt/fill bs=64k", 1, "No space left");
    let written: u64 = pool
        .sh("sync mnt/fill; stat -c %s mnt/fill")
        .parse()
        .unwrap();
    assert!(
        written.abs_diff(promised) < promised / 10,
        "{written} of {promised}"
    );
    let sum = pool.sh("md5sum mnt/fill");
    pool.remount();
    assert_eq!(
        (pool.report("status").0, pool.sh("md5sum mnt/fill")),
        (0, sum)
    );
    pool.sh("truncate -s 50m mnt/fill");
    pool.sh("fio --name=fill --filename=mnt/fill --rw=randwrite --bs=8k --size=50m --loops=4 --verify=crc32c");
    pool.sh("rm mnt/fill");
    eventually("the space", || pool.free_bytes() > promised * 9 / 10);
}

#[test]
fn writes_go_on_past_a_read_only_disk() {
    let pool = Pool::on_drives(PETERSEN, &[64; 10]);
    pool.sh("mount -o remount,ro d6");
    pool.fill(4);
    assert_eq!(pool.disk_state("d6"), "faulted");
    pool.sh("mount -o remount,rw d6");
    pool.wait_until_healthy();
}

#[test]
fn too_many_losses_give_errors_until_the_disks_return() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.sh("echo one > mnt/log; sync mnt/log; mkdir away; mv d[0-6] away");
    assert!(
        !pool
            .run("echo two >> mnt/log; sync mnt/log")
            .status
            .success()
    );
    pool.sh("mv away/* .");
    pool.wait_until_healthy();
    eventually("writes", || {
        pool.run("echo three >> mnt/log; sync mnt/log")
            .status
            .success()
    });
    pool.remount();
    assert_eq!(pool.sh("grep -v two mnt/log"), "one\nthree");
}

#[test]
fn scrub_mends_rot_and_the_counts_persist() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(8);
    pool.unmount();
    rot(&pool, "d0 d1 d2 d3", 150);
    let (code, report) = pool.report("scrub");
    assert_eq!(
        (code, &report["errors_found"], &report["errors_fixed"]),
        (0, &600.into(), &600.into())
    );
    assert_eq!(
        pool.report("status").1["disks"][0]["errors"]["checksum"],
        150
    );
    let big = std::fs::read(pool.path("big")).unwrap();
    for kept in (0u32..1 << 10).filter(|kept| kept.count_ones() == 5) {
        let disks = (0..10).filter(|disk| kept >> disk & 1 == 1);
        let disks: Vec<_> = disks.map(|disk| pool.path(&format!("d{disk}"))).collect();
        let fs = frfs::Fs::open_disks(&disks).unwrap();
        let ino = fs.lookup(frfs::fs::ROOT, b"big").unwrap().ino;
        assert!(
            fs.read(ino, 0, 8 << 20).unwrap() == big[..8 << 20],
            "{kept:b}"
        );
    }
}

#[test]
fn a_file_beyond_recovery_is_named_and_gives_eio() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(30);
    pool.unmount();
    rot(&pool, "d[0-8]", 1200);
    pool.sh("rm -rf d9");
    let (code, report) = pool.report("repair");
    assert_eq!(
        (code, &report["lost_files"]),
        (4, &serde_json::json!(["/big"]))
    );
    pool.refuses("frfs extract --to out d[0-8]", 4, "lost in part: /big");
    pool.sh("diff -r /usr/include/linux out/linux; cmp -i 28M big out/big");
    pool.mount();
    pool.refuses("cmp big mnt/big", 2, "Input/output error");
    pool.refuses("frfs scrub mnt", 4, "state: failed");
    pool.sh("diff -r /usr/include/linux mnt/linux; rm mnt/big");
    pool.wait_until_healthy();
}

#[test]
fn a_frozen_disk_is_routed_around() {
    let host = Pool::mounted("code = 'complete:3'\ndata_packets = 3\n", 3);
    let mut pool = Pool::planned(&format!("{PETERSEN}disk_timeout = '3s'\n"), 10);
    let disk = host.path("mnt/disk");
    pool.sh(&format!(
        "mkdir {disk:?}; ln -s {disk:?} d4; frfs init pool.toml"
    ));
    pool.mount();
    pool.fill(20);
    pool.remount();
    // Declared last, so dropped first: nothing can be cleaned up while the host is stopped.
    struct Thaw<'a>(&'a Pool);
    impl Drop for Thaw<'_> {
        fn drop(&mut self) {
            self.0.signal("CONT");
        }
    }
    let thaw = Thaw(&host);
    host.signal("STOP");
    pool.verify();
    pool.sh("echo written > mnt/file; sync mnt/file");
    assert_eq!(pool.disk_state("d4"), "faulted");
    pool.sh("frfs unmount mnt");
    drop(thaw);
    pool.reap();
    pool.mount();
    pool.wait_until_healthy();
    assert_eq!(pool.sh("cat mnt/file"), "written");
}

#[test]
fn several_writers_fill_the_smallest_disk_and_lose_nothing() {
    let mut pool = Pool::on_drives(BY_HAND, &[64; 10]);
    pool.sh("mount -o remount,size=16m d3; frfs status mnt");
    let promised = pool.free_bytes();
    pool.random_file("source", 40);
    pool.refuses(
        "printf '%s\\n' a b c d | xargs -P4 -I@ dd if=source of=mnt/@ bs=100k oflag=sync",
        123,
        "No space",
    );
    let written: u64 = pool.sh("cat mnt/? | wc -c").parse().unwrap();
    assert!(
        written > promised * 3 / 4 && written <= promised,
        "{written} of {promised}"
    );
    pool.unmount();
    assert_eq!(pool.report("status").0, 0);
    pool.sh("rm d[5-9]/*");
    pool.mount();
    assert_eq!(pool.sh("cat mnt/? | wc -c"), written.to_string());
    pool.sh("for f in mnt/?; do cmp -n $(stat -c %s $f) $f source; done");
}

#[test]
fn a_disk_out_of_inodes_gives_enospc() {
    let pool = Pool::on_drives(PETERSEN, &[64; 10]);
    pool.sh("mount -o remount,nr_inodes=20 d3; frfs status mnt");
    pool.refuses(
        "dd if=/dev/zero of=mnt/fill bs=64k oflag=sync",
        1,
        "No space left",
    );
    pool.sh("rm mnt/fill; sync mnt; frfs status mnt");
    eventually("room", || {
        pool.run("echo again > mnt/file").status.success()
    });
}

#[test]
fn a_disk_keeps_the_inodes_that_a_checkpoint_takes() {
    let mut pool = Pool::planned("code = 'complete:3'\ndata_packets = 3\n", 3);
    pool.sh("mkdir d0; mount -t tmpfs -o size=2g,nr_inodes=26 none d0; frfs init pool.toml");
    pool.mount();
    let made = (0..20_000)
        .take_while(|&file| pool.heavy_inode(file).is_ok())
        .count();
    pool.refuses("touch mnt/more", 1, "No space left");
    let before = pool.backing_bytes();
    pool.sh(&format!("cd mnt; rm $(seq 0 {})", made * 55 / 100));
    eventually("a shorter journal", || pool.backing_bytes() < before / 2);
    pool.sh("frfs status mnt; touch mnt/more");
}

#[test]
fn a_disk_that_appears_after_mounting_needs_no_rebuild() {
    let mut pool = Pool::on_drives(PETERSEN, &[64; 10]);
    pool.fill(20);
    pool.unmount();
    pool.sh("mkdir away; mount --bind d8 away; umount d8; stat -c '%n %i %y' $(find away -size +500k) > files");
    pool.mount();
    pool.sh("sleep 10; mount --bind away d8");
    pool.wait_until_healthy();
    pool.sh("stat -c '%n %i %y' $(find away -size +500k) | cmp - files");
}

#[test]
fn a_read_mends_the_bad_blocks_that_it_meets() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(60);
    pool.unmount();
    pool.sh("md5sum $(ls -S d0/*.seg | sed -n 1p) > sum");
    rot(&pool, "d0", 1000);
    pool.mount();
    pool.verify();
    let errors = |pool: &Pool| {
        pool.report("status").1["disks"][0]["errors"]["checksum"]
            .as_u64()
            .unwrap()
    };
    // Which copy is read depends on the disks' queues.
    eventually("mending", || {
        pool.sh("dd if=mnt/big bs=1M iflag=direct | cmp - big");
        errors(&pool) > 0
    });
    pool.unmount();
    let mended = errors(&pool);
    assert_eq!(pool.report("scrub").1["errors_found"], 1000 - mended);
    pool.sh("md5sum -c sum");
}

#[test]
fn rotten_parity_never_decodes_to_wrong_bytes() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(30);
    pool.unmount();
    // Five disks hold ten packets or more, parity among them, and what is lost must be decoded.
    rot(&pool, "d[0-4]", 400);
    pool.sh("rm -rf d[5-9]");
    pool.mount();
    let [good, bad] = ["big", "mnt/big"].map(|name| std::fs::File::open(pool.path(name)).unwrap());
    let mut errors = 0;
    for offset in (0..30 << 20).step_by(64 << 10) {
        let (mut expected, mut read) = ([0; 4096], [0; 4096]);
        good.read_exact_at(&mut expected, offset).unwrap();
        match bad.read_exact_at(&mut read, offset) {
            Ok(()) => assert!(read == expected),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO));
                errors += 1;
            }
        }
    }
    assert!((1..480).contains(&errors));
}

#[test]
fn foreign_disks_are_untouched_and_ours_are_repaired_whatever_they_lost() {
    let other = Pool::planned(PETERSEN, 10);
    other.sh("frfs init pool.toml");
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.fill(8);
    pool.unmount();
    pool.sh(&format!(
        "rm -r d0 d1/*; cp -a {:?} d0; echo mine > d1/file",
        other.path("d0")
    ));
    pool.sh("md5sum d0/* d1/* > sums; rm d2/frfs.label; echo junk > d3/frfs.label");
    pool.sh("rm $(ls -S d4/*.seg | sed -n 1p); truncate -s 5000 $(ls -S d5/*.seg | sed -n 1p)");
    pool.mount();
    pool.verify();
    assert_eq!(pool.report("repair").0, 3);
    let states = ["d0", "d1", "d2", "d3", "d4", "d5"].map(|disk| pool.disk_state(disk));
    assert_eq!(
        states,
        ["foreign", "foreign", "online", "online", "online", "online"]
    );
    pool.sh("md5sum d0/* d1/* | cmp - sums");
    assert_eq!(pool.report("scrub").1["errors_found"], 0);
}

#[test]
fn damage_to_an_acknowledged_commit_is_not_taken_for_a_torn_tail() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.sh("for name in a b; do echo $name > mnt/$name; sync mnt; done");
    pool.kill();
    pool.sh("for d in d?; do dd if=/dev/zero of=$(ls $d/*.seg | tail -1) bs=12k count=1 conv=notrunc; done");
    pool.refuses("frfs mount pool.toml mnt", 4, "acknowledged");
}

#[test]
fn files_can_be_deleted_after_something_else_has_filled_a_disk() {
    let mut pool = Pool::on_drives(PETERSEN, &[32; 10]);
    pool.fill(20);
    pool.refuses("cat /dev/zero > d3/other", 1, "No space left");
    pool.refuses("frfs status mnt; cp big mnt/more", 1, "No space left");
    pool.sh("rm mnt/big; sync mnt");
    eventually("room", || {
        pool.run("echo again > mnt/file").status.success()
    });
    pool.remount();
    assert_eq!(
        (pool.report("status").0, pool.sh("cat mnt/file")),
        (0, "again".into())
    );
}

#[test]
fn a_deletion_is_committed_though_a_disk_filled_under_writes_in_flight() {
    let mut pool = Pool::on_drives(PETERSEN, &[64; 10]);
    pool.fill(20);
    pool.remount();
    // The write is taken, and the disk is filled before the timer commits it.
    eventually("a write in flight", || {
        let script = "rm -f d3/other; frfs status mnt; head -c 2M big > mnt/late
                      cat /dev/zero > d3/other || sync mnt/late";
        String::from_utf8_lossy(&pool.run(script).stderr).contains("error syncing")
    });
    pool.sh("rm mnt/big; sync mnt; frfs status mnt");
    pool.unmount();
    pool.sh("rm d[5-9]/*");
    pool.mount();
    pool.sh("test ! -e mnt/big; head -c 2M big | cmp - mnt/late");
}
