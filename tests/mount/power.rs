//! What was called safe is there after a signal, a crash or a power cut.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

fn content(writer: usize, number: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(number << 8 | writer as u64);
    // From bytes that ride in the journal to several stripes.
    let mut bytes = vec![0; 1 << rng.u32(4..21)];
    rng.fill(&mut bytes);
    bytes
}

/// Runs four writers until each fails, with `interrupt` in their midst. Returns for each how many
/// files it wrote without an error.
fn write_until(
    dir: &Path,
    finish: fn(&File) -> std::io::Result<()>,
    interrupt: impl FnOnce(),
) -> [u64; 4] {
    let done = [const { AtomicU64::new(0) }; 4];
    // Through a descriptor, the writers stay in the mount when it is detached.
    let dir = &File::open(dir).unwrap();
    let write = |writer, number| {
        let (name, mode) = (format!("{writer}-{number}"), rustix::fs::Mode::RUSR);
        let flags =
            rustix::fs::OFlags::CREATE | rustix::fs::OFlags::WRONLY | rustix::fs::OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::openat(dir, name, flags, mode)?);
        file.write_all(&content(writer, number))?;
        finish(&file)
    };
    std::thread::scope(|scope| {
        for (writer, done) in done.iter().enumerate() {
            scope.spawn(move || {
                while write(writer, done.load(SeqCst)).is_ok() {
                    done.fetch_add(1, SeqCst);
                }
            });
        }
        eventually("some files", || done.iter().all(|n| n.load(SeqCst) >= 10));
        interrupt();
    });
    done.map(AtomicU64::into_inner)
}

fn verify(dir: &Path, counts: [u64; 4]) {
    for (writer, count) in counts.into_iter().enumerate() {
        for number in 0..count {
            let read = fs::read(dir.join(format!("{writer}-{number}")));
            let is_right = read.is_ok_and(|bytes| bytes == content(writer, number));
            assert!(is_right, "file {number} of {count} of writer {writer}");
        }
    }
}

/// Shuts an ext4 or xfs down without flushing its log. Returns what the ioctl does.
fn cut_power(dir: &Path) -> i32 {
    const SHUTDOWN: u32 = 0x8004_587D;
    const NO_LOG_FLUSH: u32 = 2;
    let dir = File::open(dir).unwrap();
    // SAFETY: the kernel reads one `u32` through the pointer.
    unsafe { libc::ioctl(dir.as_raw_fd(), SHUTDOWN as libc::Ioctl, &NO_LOG_FLUSH) }
}

#[test]
fn a_power_cut_and_then_five_lost_disks_lose_nothing_that_was_fsynced() {
    let mut pool = Pool::planned(BY_HAND, 10);
    pool.sh(
        "sed -i 's|\"d[0-9]|&/frfs|g' pool.toml; mkdir images; mount -t tmpfs none images
         for i in {0..9}; do
             truncate -s 320M images/$i
             if ((i % 2)); then mkfs.ext4 -q images/$i; else mkfs.xfs -q images/$i; fi
             mount --mkdir -o loop images/$i d$i
         done
         frfs init pool.toml",
    );
    let mut written = Vec::new();
    // The disks stop one by one, so each holds a different part of the last commits.
    let orders = [
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9],
        [9, 8, 7, 6, 5, 4, 3, 2, 1, 0],
        [3, 8, 1, 6, 0, 5, 2, 9, 4, 7],
    ];
    for (round, order) in orders.into_iter().enumerate() {
        pool.mount();
        let dir = pool.path(&format!("mnt/{round}"));
        fs::create_dir(&dir).unwrap();
        let counts = write_until(&dir, File::sync_all, || {
            // The daemon is frozen first: in a power cut it has no time to work around a disk.
            pool.signal("STOP");
            let cuts = order.map(|disk| cut_power(&pool.path(&format!("d{disk}"))));
            pool.kill();
            assert_eq!(cuts, [0; 10]);
        });
        written.push((dir, counts));
        pool.sh("for i in {0..9}; do
                 if touch d$i/probe 2>/dev/null; then exit 1; fi
                 until umount d$i; do sleep 0.1; done
                 mount -o loop images/$i d$i
             done");
    }
    // No mount comes between the last cut and the losses, so nothing has been mended.
    pool.sh("umount d0 d1 d2 d5 d7");
    pool.mount();
    for (dir, counts) in written {
        verify(&dir, counts);
    }
}

#[test]
fn sigterm_loses_no_write_that_succeeded() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    let counts = write_until(&pool.path("mnt"), |_| Ok(()), || pool.signal("TERM"));
    pool.reap();
    pool.mount();
    verify(&pool.path("mnt"), counts);
}

/// Each change, and the test that it was kept.
const NAME_CHANGES: [(&str, &str); 8] = [
    ("mkdir dir", "test -d dir"),
    ("rmdir dir", "test ! -e dir"),
    (": >a", "test -f a"),
    ("mv a b", "test -f b"),
    ("ln b c", "test -f c"),
    ("ln -s b link", "test -L link"),
    ("mkfifo fifo", "test -p fifo"),
    ("rm b", "test ! -e b"),
];
const INODE_CHANGES: [(&str, &str); 7] = [
    ("echo data >>c", "grep data c"),
    ("cp c copy", "grep data copy"),
    ("chmod 600 c", "test $(stat -c %a c) = 600"),
    ("truncate -s 1 c", "test $(stat -c %s c) = 1"),
    ("fallocate -l 99 c", "test $(stat -c %s c) = 99"),
    ("setfattr -n user.a -v 1 c", "getfattr -n user.a c"),
    ("setfattr -x user.a c", "test -z \"$(getfattr c)\""),
];

/// Makes each change on a new mount, and kills the daemon the moment that the change returns.
fn survive_a_crash(options: &str, remount: &str, changes: &[(&str, &str)]) {
    let mut pool = Pool::planned("code = 'complete:3'\ndata_packets = 3\n", 3);
    pool.sh("frfs init pool.toml");
    pool.mount_with(options);
    for (change, kept) in changes {
        let pid = pool.counter("status", "Pid:");
        pool.sh(&format!("{remount}\ncd mnt; {change}; kill -KILL {pid}"));
        pool.kill();
        pool.mount_with(options);
        pool.sh(&format!("cd mnt; {kept}"));
    }
}

#[test]
fn the_option_sync_commits_every_change() {
    survive_a_crash("sync", "", &[&NAME_CHANGES[..], &INODE_CHANGES].concat());
}

#[test]
fn the_option_dirsync_commits_every_change_of_a_name() {
    survive_a_crash("dirsync", "", &NAME_CHANGES);
}

#[test]
fn a_remount_turns_sync_and_dirsync_on() {
    for remount in [
        "frfs mount pool.toml mnt -o remount,sync",
        "frfs mount pool.toml mnt -o remount,dirsync",
        "mount --internal-only -o remount,sync mnt",
    ] {
        survive_a_crash("rw", remount, &NAME_CHANGES[..2]);
    }
}

#[test]
fn the_commands_that_promise_a_commit_make_one() {
    let changes = [
        ("echo 1 >a; sync", "grep 1 a"),
        ("echo 2 >a; sync -f .", "grep 2 a"),
        (
            "echo 3 >a; frfs mount ../pool.toml . -o remount,ro",
            "grep 3 a",
        ),
    ];
    survive_a_crash("rw", "", &changes);
    survive_a_crash(
        "syncfs",
        "",
        &[changes[0], ("echo 2 >a; sync -f a", "grep 2 a")],
    );
}
