//! Replacing a disk never lowers the pool's safety.

use crate::harness::{PETERSEN, Pool, eventually};

const SMALL: &str = "code = 'complete:4'\ntolerate = 2\nrepair_delay = '1s'\n";

#[test]
fn the_old_disk_counts_until_the_new_one_is_whole_across_a_crash() {
    let settings = format!("{SMALL}repair_rate = '1MB'\nsegment_size = '2MiB'\n");
    let mut pool = Pool::on_drives(&settings, &[100; 4]);
    pool.fill(30);
    pool.add_drive("new", 100);
    let mut replace = pool.command("frfs replace mnt d0 new").spawn().unwrap();
    eventually("the copy", || {
        let status = pool.report("status").1;
        assert_eq!(status["tolerates"], 2);
        status["progress"][0]["done_bytes"].as_u64() > Some(6 << 20)
    });
    pool.kill();
    assert!(!replace.wait().unwrap().success());
    assert_eq!(pool.report("status").1["tolerates"], 2);
    pool.sh("mkdir hidden; for d in d1 d2; do mount --bind hidden $d; done");
    pool.mount_with("ro");
    pool.verify();
    pool.unmount();
    pool.sh(
        "umount d1 d2; sed -i /repair_rate/d pool.toml; frfs repair pool.toml; umount d0 d1 d2",
    );
    pool.mount_with("ro");
    pool.verify();
}

#[test]
fn a_replacement_that_is_too_small_is_refused_with_both_sizes() {
    let pool = Pool::on_drives(SMALL, &[60; 4]);
    pool.fill(50);
    pool.add_drive("small", 20);
    pool.refuses(
        "frfs replace mnt d1 small",
        1,
        "room for 20.0 MiB, and the disk's shares need 3",
    );
    pool.sh("frfs status mnt; echo more > mnt/more; sync mnt; test -z \"$(ls small)\"; grep d1 pool.toml");
}

#[test]
fn the_spare_that_fits_takes_over() {
    let mut pool = Pool::on_drives(SMALL, &[60; 4]);
    pool.fill(50);
    pool.unmount();
    pool.add_drive("small", 20);
    pool.add_drive("large", 60);
    pool.sh("printf 'spares = [\"small\", \"large\"]\\nspare_delay = \"1s\"\\n' >> pool.toml");
    pool.mount();
    pool.sh("umount -l d2");
    eventually("the spare", || !pool.sh("ls large").is_empty());
    pool.wait_until_healthy();
    pool.sh("echo more > mnt/more; sync mnt; test -z \"$(ls small)\"");
}

#[test]
fn a_blank_disk_that_is_too_small_stops_no_commit() {
    let pool = Pool::on_drives(SMALL, &[60; 4]);
    pool.fill(50);
    pool.sh("umount -l d2");
    pool.add_drive("d2", 10);
    eventually("its label", || pool.disk_state("d2") == "stale");
    assert_eq!(pool.report("repair").0, 3);
    pool.sh("head -c 15M big > mnt/more; sync mnt; rm mnt/big; sync mnt");
    assert_eq!(pool.report("status").1["tolerates"], 1);
}

#[test]
fn an_absent_drive_behind_a_bind_mount_is_not_rebuilt_in_its_place() {
    let mut pool = Pool::planned(SMALL, 4);
    for disk in 0..4 {
        pool.add_drive(&format!("host/{disk}"), 50);
        pool.sh(&format!("mount --mkdir --bind host/{disk} d{disk}"));
    }
    pool.sh("frfs init pool.toml; umount d3 host/3; mount --bind host/3 d3");
    pool.mount();
    assert_eq!(
        (pool.report("repair").0, pool.disk_state("d3")),
        (3, "missing".into())
    );
    assert_eq!(pool.sh("ls -A host/3"), "");
}

#[test]
fn subvolumes_of_one_btrfs_share_its_free_space() {
    let mut pool = Pool::planned(PETERSEN, 10);
    pool.sh(
        "truncate -s 600M image; mkfs.btrfs -q image; mount --mkdir -o loop image btrfs
         for i in $(seq 0 9); do btrfs -q subvolume create btrfs/$i; ln -s btrfs/$i d$i; done
         frfs init pool.toml",
    );
    pool.mount();
    assert!((80 << 20..200 << 20).contains(&pool.free_bytes()));
    pool.unmount();
}
