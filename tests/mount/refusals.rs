//! Bad input gets an error that names its cause, and changes nothing.

use crate::harness::{PETERSEN, Pool};

const SNAPSHOT: &str =
    "find . -path ./mnt -prune -o -path './d[0-9]*' -printf '%p %s %T@\\n' | sort";

#[test]
fn a_wrong_config_makes_no_pool() {
    let pool = Pool::planned(PETERSEN, 10);
    for (edit, words) in [
        ("s/data_packets/data_pakcets/", "data_packets"),
        ("s/petersen/peterson/", "peterson"),
        ("s/= 10/= 16/", "15"),
        ("s/, \"d9\"//", "10"),
        ("s/\"d9\"/\"d1\"/", "d1"),
        ("s|\"d9\"|\"d1/inner\"|", "inner"),
    ] {
        pool.refuses(
            &format!("sed '{edit}' pool.toml > bad.toml; frfs init bad.toml"),
            2,
            words,
        );
        assert_eq!(pool.sh(SNAPSHOT), "");
    }
}

#[test]
fn init_leaves_directories_with_content_alone() {
    let pool = Pool::planned(PETERSEN, 10);
    pool.sh("mkdir -p d0/lost+found d7; echo mine > d7/file");
    let before = pool.sh(SNAPSHOT);
    pool.refuses("frfs init pool.toml", 2, "d7");
    assert_eq!(pool.sh(SNAPSHOT), before);
    pool.sh("rm d7/file; frfs init pool.toml");
    let before = pool.sh(SNAPSHOT);
    pool.refuses("frfs init pool.toml", 2, "already");
    assert_eq!(pool.sh(SNAPSHOT), before);
}

#[test]
fn a_mount_that_cannot_work_changes_nothing() {
    let mut pool = Pool::planned(PETERSEN, 10);
    pool.sh("frfs init pool.toml; mkdir d2/inside other");
    let before = pool.sh(SNAPSHOT);
    pool.refuses("frfs mount pool.toml d2/inside", 2, "inside");
    pool.refuses(
        "sed 's/= 10/= 12/' pool.toml > bad.toml; frfs mount bad.toml mnt",
        2,
        "12",
    );
    let no_fuse = "unshare -m sh -c 'mount -t tmpfs none /dev; frfs mount pool.toml mnt -f'";
    pool.refuses(no_fuse, 1, "/dev/fuse");
    assert_eq!(pool.sh(SNAPSHOT), before);
    pool.mount();
    pool.refuses("frfs mount pool.toml other", 1, "mount");
    pool.sh("! mountpoint -q other; echo works > mnt/file");
}

#[test]
fn a_background_mount_is_ready_when_the_command_returns() {
    let pool = Pool::planned(PETERSEN, 10);
    pool.sh("frfs init pool.toml; frfs mount pool.toml mnt; mountpoint mnt; echo kept > mnt/file");
    assert_eq!(
        pool.sh("umount mnt; frfs mount pool.toml mnt; cat mnt/file"),
        "kept"
    );
    pool.sh("frfs unmount mnt");
}

#[test]
fn unmount_commits_though_a_bind_mount_stays_and_spares_a_daemon_that_it_cannot_reach() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.refuses("unshare -n frfs unmount mnt", 1, "network namespace");
    pool.refuses("frfs unmount mnt --json", 2, "no report");
    pool.sh("mkdir bound; mount --bind mnt bound; echo kept > mnt/file; frfs unmount mnt; mount --bind bound mnt");
    pool.kill();
    pool.sh("umount -l bound");
    pool.mount();
    assert_eq!(pool.sh("cat mnt/file"), "kept");
}

#[test]
fn a_config_that_a_program_has_built_is_checked_too() {
    let pool = Pool::planned(PETERSEN, 10);
    let sound = frfs::Config::load(&pool.path("pool.toml")).unwrap();
    let (mut stalled, mut relative) = (sound.clone(), sound);
    stalled.settings.repair_rate = Some(0);
    relative.disks[0] = "d0".into();
    for (config, words) in [(stalled, "repair_rate"), (relative, "absolute")] {
        let error = frfs::Fs::init(&config).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[test]
fn a_label_of_a_later_format_makes_the_pool_unreadable() {
    let pool = Pool::planned(PETERSEN, 10);
    pool.sh("frfs init pool.toml");
    let mut label = b"FRFSLABL\x07\0\0\0\0\0\0\0".to_vec();
    label.extend(xxhash_rust::xxh3::xxh3_64(&label).to_le_bytes());
    label.resize(4096, 0);
    std::fs::write(pool.path("d4/frfs.label"), label).unwrap();
    let before = pool.sh(SNAPSHOT);
    pool.refuses("frfs repair pool.toml", 4, "format version 7");
    assert_eq!(pool.report("status").1["state"], "failed");
    assert_eq!(pool.sh(SNAPSHOT), before);
}
