//! Snapshots, clones, reservations, flags and overlays, on a real mount.

use std::fs::File;
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

const MIB: u64 = 1 << 20;
const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

fn snapshots(pool: &Pool) -> Vec<Value> {
    let (code, list) = pool.report("snapshot list");
    assert_eq!(code, 0);
    list["snapshots"].as_array().unwrap().clone()
}

fn status_of(pool: &Pool, field: &str) -> u64 {
    pool.report("status").1[field].as_u64().unwrap()
}

/// A mounted pool on three drives of 64 MiB.
fn small_pool() -> Pool {
    let mut pool = Pool::planned("", 0);
    pool.sh(
        "for i in 0 1 2; do mount --mkdir -t tmpfs -o size=64M none m$i; done
         rm pool.toml; frfs init pool.toml --code complete:3 --data-packets 3 --disks m{0,1,2}/d",
    );
    pool.mount();
    pool
}

#[test]
fn everything_comes_back_after_rm_rf_a_kill_and_five_lost_disks() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.random_file("big", 20);
    pool.sh("mkdir src; mv big src; cp -a /usr/include/linux/netfilter src; cd src
         mkdir -m 700 private; echo a > private/a; ln private/a b; ln -s big link; mkfifo fifo
         truncate -s 1g sparse; echo end >> sparse; setfattr -n user.k -v v b; setfacl -m u:daemon:r b
         rsync -aHAXS ./ ../mnt/src/; cd ..
         frfs snapshot create mnt before; rm -rf mnt/*; sync mnt");
    pool.kill();
    pool.sh("rm -rf d0 d2 d4 d6 d8; frfs extract --snapshot before --to out d1 d3 d5 d7 d9");
    assert_eq!(
        pool.sh("rsync -aHAXSni src/ out/src/; cmp src/big out/src/big"),
        ""
    );
    pool.mount();
    assert_eq!(
        pool.sh("ls -A mnt; diff -r -x fifo -x sparse src mnt/.frfs/snapshots/before/src"),
        ""
    );
    pool.sh("frfs repair mnt --force; cp -a mnt/.frfs/snapshots/before/src mnt/");
    assert!(status_of(&pool, "used_bytes") < 22 * MIB);
    pool.sh("frfs snapshot delete mnt before; frfs snapshot create mnt after");
    pool.remount();
    assert_eq!(
        pool.sh("rsync -aHAXSnci --exclude sparse src/ mnt/src/; tail -c 4 mnt/src/sparse"),
        "end"
    );
    pool.sh("rm -rf mnt/*; sync mnt");
    eventually("the files to be freed", || {
        status_of(&pool, "snapshot_bytes") > 20 * MIB
    });
    pool.sh("frfs snapshot delete mnt after");
    eventually("the space", || pool.backing_bytes() < 4 * MIB);
}

#[test]
fn snapshots_are_read_only_keep_permissions_and_come_and_go_at_once() {
    let pool = Pool::mounted(BY_HAND, 10);
    pool.sh(
        "mkdir -m 700 mnt/secret; echo old | tee mnt/file mnt/secret/file; chmod 666 mnt/file
         frfs snapshot create mnt s; echo new > mnt/file; chmod 755 mnt/secret; chmod 600 mnt/file",
    );
    let in_snapshot = |script: &str| format!("cd mnt/.frfs/snapshots/s; {script}");
    for change in [
        ": >> file",
        ": <> file",
        "touch file",
        "touch new",
        "rm file",
        "mv file other",
        "mv file ../../..",
        "chmod 777 file",
        "chattr +i file",
        "setfattr -n user.k -v v file",
        "mkdir ../new",
        "rmdir ../s",
        "rmdir ../../../.frfs",
    ] {
        pool.refuses(
            &in_snapshot(&format!("({change}) || exit 1")),
            1,
            "Read-only file system",
        );
    }
    assert_eq!(
        pool.sh(&in_snapshot(&format!("{AS_NOBODY} cat file"))),
        "old"
    );
    pool.refuses(
        &in_snapshot(&format!("{AS_NOBODY} cat secret/file")),
        1,
        "denied",
    );
    pool.sh(&in_snapshot(
        "test ! secret/file -ef ../../../secret/file; test ../../.. -ef $OLDPWD/mnt",
    ));
    assert_eq!(
        pool.sh("ls -A mnt; ls mnt/.frfs"),
        "file\nsecret\nsnapshots"
    );
    pool.sh("frfs snapshot delete mnt s; test ! -e mnt/.frfs/snapshots/s/file; frfs snapshot create mnt s");
    assert_eq!(pool.sh(&in_snapshot("cat file; ls ..")), "new\ns");
}

#[test]
fn an_unmounted_pool_takes_lists_and_deletes_snapshots_and_bad_names_are_refused() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.random_file("mnt/one", 2);
    pool.random_file("mnt/both", 3);
    pool.unmount();
    pool.sh("frfs snapshot create pool.toml first");
    pool.mount();
    pool.sh("rm mnt/one; frfs snapshot create pool.toml; rm mnt/both");
    for mounted in [true, false] {
        let long = "x".repeat(256);
        for (name, fault) in [
            ("first", "exists"),
            ("", "is empty"),
            ("a/b", "has a slash"),
            ("..", "is a name that"),
            (&long, "is longer"),
        ] {
            let script = format!("frfs snapshot create pool.toml '{name}'");
            pool.refuses(&script, 2, &format!("{name:?} {fault}"));
        }
        pool.refuses("frfs snapshot delete pool.toml nope", 2, "named \"nope\"");
        if mounted {
            pool.unmount();
        }
    }
    pool.refuses("frfs extract --snapshot nope --to out d?", 2, "\"first\"");
    let unique = |pool: &Pool| -> Vec<_> {
        let bytes = |snapshot: &Value| snapshot["unique_bytes"].as_u64().unwrap();
        snapshots(pool).iter().map(bytes).collect()
    };
    assert_eq!(unique(&pool), [2 * MIB, 0]);
    pool.sh("frfs snapshot list pool.toml | grep '2.0 MiB.*first'; frfs snapshot delete pool.toml first");
    assert_eq!(unique(&pool), [3 * MIB]);
    let dated = &snapshots(&pool)[0];
    let date = format!("date -ud @{} +%Y-%m-%d_%H.%M.%S", dated["created_at"]);
    assert_eq!(dated["name"], pool.sh(&date));
}

#[test]
fn the_daemon_follows_the_schedule_and_a_bad_schedule_is_refused() {
    let pool = Pool::mounted(&format!("{BY_HAND}snapshots = {{ daily = 7 }}\n"), 10);
    eventually("a snapshot", || !snapshots(&pool).is_empty());
    assert_eq!(snapshots(&pool)[0]["scheduled"], true);
    for (keys, words) in [
        ("dayly = 7", "daily"),
        ("daily = 3001", "3000"),
        ("daily = -1", "-1"),
    ] {
        let script =
            format!("sed 's/daily = 7/{keys}/' pool.toml > bad.toml; frfs status bad.toml");
        pool.refuses(&script, 2, words);
    }
}

#[test]
fn shared_bytes_stay_shared_through_a_reshape() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.random_file("data", 12);
    pool.sh(
        "mkdir mnt/a; split -b 100k data mnt/a/; cp data image; truncate -s 512M image
         cp image mnt/; frfs snapshot create mnt early; sync mnt",
    );
    let written = pool.counter("io", "write_bytes");
    pool.sh("cat mnt/image > mnt/clone; cp -a mnt/.frfs/snapshots/early/a mnt/b; sync mnt");
    assert!(pool.counter("io", "write_bytes") - written < 2 * MIB);
    pool.sh(
        "rm mnt/[ab]/?[a-m]; frfs snapshot create mnt late; frfs snapshot delete mnt early
         rm -r mnt/a mnt/image; for i in 1 2 3; do frfs snapshot create mnt $i; done",
    );
    pool.sh("printf 'code = \"complete:4\"\\ndata_packets = 4\\ndisks = [\"d10\", \"d11\", \"d12\", \"d13\"]' > new.toml
         frfs reshape mnt new.toml; mv new.toml pool.toml");
    pool.remount();
    assert!(pool.backing_bytes() < 3 * 21 * MIB);
    pool.sh(
        "cd mnt/.frfs/snapshots; cmp -n 13M late/image ../../../image; diff -r late/a ../../b
         cd ../../..; cmp -n 13M image mnt/clone; test $(stat -c %b mnt/clone) = 24576
         head -c 1400k data | tail -c 100k | cmp - mnt/b/an",
    );
}

#[test]
fn a_scrub_names_lost_files_in_snapshots() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.random_file("mnt/file", 20);
    pool.sh("frfs snapshot create mnt s; cp mnt/file mnt/clone; rm mnt/file");
    pool.unmount();
    pool.sh("find d? -type f -size +3M -exec dd if=/dev/zero of={} bs=1M seek=1 count=4 conv=notrunc \\;");
    pool.mount();
    let (code, report) = pool.report("scrub");
    let lost = serde_json::json!(["/.frfs/snapshots/s/file", "/clone"]);
    assert_eq!((code, &report["lost_files"]), (4, &lost));
    pool.sh("rm mnt/clone; frfs snapshot delete mnt s");
    eventually("no lost file", || {
        pool.report("status").1["lost_files"][0].is_null()
    });
}

#[test]
fn a_pool_that_snapshots_have_filled_says_so_and_can_delete_one() {
    let pool = small_pool();
    let most = pool.free_bytes() * 3 / 4;
    pool.sh(&format!(
        "head -c {most} /dev/urandom > mnt/old; frfs snapshot create mnt s; rm mnt/old"
    ));
    eventually("the file to be freed", || {
        status_of(&pool, "snapshot_bytes") == most
    });
    pool.refuses("cat /dev/urandom > mnt/new", 1, "No space left");
    pool.refuses(
        "for i in $(seq 9999); do touch mnt/$i; done",
        1,
        "No space left",
    );
    pool.sh("grep 'full.*snapshots hold' daemon.log; frfs snapshot delete mnt s");
    pool.sh(&format!(
        "head -c {} /dev/urandom > mnt/more; sync mnt",
        most * 3 / 4
    ));
}

#[test]
fn fallocate_keeps_its_promise_in_a_full_pool_and_across_a_remount() {
    let mut pool = small_pool();
    let pieces = pool.free_bytes() * 6 / 10 / 16384;
    let fallocate = |name| format!("fallocate -l {} mnt/{name}", pieces * 16384);
    pool.sh(&format!(
        "{0}; truncate -s 0 mnt/a; {1}; rm mnt/b; {0}; {0}",
        fallocate("a"),
        fallocate("b")
    ));
    pool.remount();
    assert_eq!(pool.sh("stat -c %b mnt/a"), (pieces * 32).to_string());
    pool.refuses(&fallocate("b"), 1, "No space left");
    pool.refuses("cat /dev/urandom > mnt/b", 1, "No space left");
    let mut order: Vec<_> = (0..pieces).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let file = File::options()
        .write(true)
        .open(pool.path("mnt/a"))
        .unwrap();
    for piece in order {
        file.write_all_at(&[piece as u8; 16384], piece * 16384)
            .unwrap();
    }
    file.sync_all().unwrap();
    drop(file);
    pool.remount();
    let expected: Vec<_> = (0..pieces).flat_map(|piece| [piece as u8; 16384]).collect();
    assert!(std::fs::read(pool.path("mnt/a")).unwrap() == expected);
}

#[test]
fn flags_bind_root_and_last_like_birth_times() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh(
        "cd mnt; mkdir fixed-dir log-dir; echo a | tee fixed log other mine {fixed,log}-dir/a
         chown nobody mine; chattr +i fixed fixed-dir; chattr +a log log-dir",
    );
    let born = pool.sh("stat -c %.W mnt/log");
    assert!(born.starts_with('1') && born.as_str() <= pool.sh("stat -c %.Y mnt/log").as_str());
    pool.remount();
    let either = [
        ": > $f",
        ": <> $f",
        "truncate -s 1 $f",
        "rm $f",
        "mv $f moved",
        "mv other $f",
        "ln $f linked",
        "chmod 600 $f",
        "chown nobody $f",
        "touch -d 2000-01-01 $f",
        "setfattr -n user.k -v v $f",
        "fallocate -p -l 1 $f",
        "rm $f-dir/a",
        "mv $f-dir/a moved",
        "mv other $f-dir/a",
    ];
    let either = ["fixed", "log"].map(|file| either.map(|change| format!("f={file}; {change}")));
    let others = [
        ": >> fixed",
        "touch fixed-dir/b",
        &format!("{AS_NOBODY} chattr +i mine"),
    ];
    for change in either.concat().iter().map(String::as_str).chain(others) {
        pool.refuses(&format!("cd mnt; ({change}) || exit 1"), 1, "not permitted");
    }
    pool.refuses("chattr +c mnt/other", 1, "not supported");
    pool.sh("cd mnt; echo b >> log; touch log-dir/b; lsattr fixed | grep -- -i-; chattr -i fixed; rm fixed");
    assert_eq!(
        pool.sh("cat mnt/log; stat -c %.W mnt/log"),
        format!("a\nb\n{born}")
    );
}

#[test]
fn a_pool_holds_the_upper_layer_of_an_overlay() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    let mount =
        "mount -t overlay none merged -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work";
    pool.sh(&format!(
        "mkdir -p lower/dir merged mnt/{{upper,work}}; echo a | tee lower/{{a,gone,dir/x}}; chattr +A lower/a || true
         {mount}; cd merged; mv a b; echo b >> b; rm -r gone dir; mkdir dir; cd ..; umount merged"
    ));
    pool.remount();
    assert_eq!(
        pool.sh("stat -c %F,%t,%T mnt/upper/a"),
        "character special file,0,0"
    );
    let seen = pool.sh(&format!(
        "{mount}; find merged | sort; cat merged/b; umount merged"
    ));
    assert_eq!(seen, "merged\nmerged/b\nmerged/dir\na\nb");
}

#[test]
fn a_handle_from_before_a_crash_is_stale_and_never_another_file() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh("cc -Wall -Werror -o handle $SUITES/handle.c; echo kept > mnt/kept; ./handle mnt/kept > kept
         frfs snapshot create mnt s; ./handle mnt/.frfs/snapshots/s/kept > old");
    pool.unmount();
    // Putting the disks back as they were undoes the next file, as a crash before its commit would.
    pool.mount();
    pool.sh("touch mnt/kept; sync mnt; mkdir copy; cp -a d? copy; echo undone > mnt/undone; ./handle mnt/undone > undone");
    let number = pool.sh("stat -c %i mnt/undone");
    pool.kill();
    pool.sh("rm -r d?; mv copy/* .");
    pool.mount();
    assert_eq!(
        pool.sh("echo other > mnt/other; stat -c %i mnt/other"),
        number
    );
    assert_eq!(
        pool.sh("cd mnt; ../handle < ../kept; ../handle < ../old"),
        "kept\nkept"
    );
    pool.refuses("cd mnt; ../handle < ../undone", 1, "Stale file handle");
}

#[test]
fn fsx_passes_while_snapshots_come_and_go() {
    let pool = Pool::mounted(PETERSEN, 10);
    let mut running = pool.command(&crate::programs::fsx(4)).spawn().unwrap();
    eventually("the file", || pool.path("mnt/fsx").exists());
    for round in 0.. {
        // The sum is taken through a clone, and checked when three more snapshots have been taken.
        pool.sh(&format!(
            "n={}; s=mnt/.frfs/snapshots/$n
             if test -e $s; then md5sum < $s/fsx | cmp - sum$n; frfs snapshot delete mnt $n; fi
             frfs snapshot create mnt $n; cp $s/fsx mnt/clone; md5sum < mnt/clone > sum$n; sleep 0.1",
            round % 3
        ));
        if let Some(status) = running.try_wait().unwrap().filter(|_| round > 5) {
            return assert!(status.success());
        }
    }
}

#[test]
fn holes_and_cuts_that_free_nothing_leave_a_full_pool_able_to_delete() {
    use rustix::fs::{FallocateFlags, fallocate};
    for cuts in [false, true] {
        let mut pool = Pool::on_drives("code = 'complete:3'\n", &[16; 3]);
        let size = pool.free_bytes() * 9 / 10;
        pool.sh(&format!(
            "head -c {size} /dev/urandom | tee image > mnt/image; frfs snapshot create mnt s"
        ));
        pool.refuses("cat /dev/urandom > mnt/rest", 1, "No space left");
        let image = File::options()
            .write(true)
            .open(pool.path("mnt/image"))
            .unwrap();
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let refusal = (1..size / 16).find_map(|step| {
            if step % 500 == 0 {
                image.sync_all().unwrap();
            }
            match cuts {
                true => image.set_len(size - 16 * step).err(),
                false => fallocate(&image, punch, 16 * step, 8).err().map(Into::into),
            }
            .map(|error| (step, error.kind()))
        });
        assert!(
            matches!(refusal, Some((100.., std::io::ErrorKind::StorageFull))),
            "{refusal:?}"
        );
        drop(image);
        pool.remount();
        pool.sh("cmp image mnt/.frfs/snapshots/s/image; rm mnt/image; sync mnt; frfs snapshot delete mnt s");
        pool.sh(&format!("head -c {} image > mnt/new; sync mnt", size / 2));
    }
}

#[test]
fn a_real_entry_hides_the_snapshots_but_none_is_renamed_over_them() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh("mkdir -p mnt/d mnt/.frfs/mine; frfs snapshot create mnt s");
    pool.remount();
    assert_eq!(
        pool.sh("ls mnt/.frfs; rm -r mnt/.frfs; ls mnt/.frfs"),
        "mine\nsnapshots"
    );
    pool.refuses("mv -T mnt/d mnt/.frfs", 1, "Read-only");
    pool.sh("test -d mnt/.frfs/snapshots/s/d");
}

#[test]
fn extract_fills_the_lost_and_found_of_a_new_filesystem() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh("mkdir -p {mnt,out}/lost+found; echo precious > mnt/lost+found/file");
    pool.unmount();
    pool.sh("frfs extract --to out d?; grep precious out/lost+found/file");
}

/// Makes `mnt/f`, with 1 MiB of `x` in 65,536 extents, and its like, `f`.
const SHRED: &str = "head -c 1M /dev/zero | tr '\\0' x > f; head -c 16 f > mnt/f
    for _ in $(seq 16); do cat mnt/f > mnt/half; cat mnt/half mnt/half > mnt/f; done; rm mnt/half";

#[test]
fn a_cut_of_many_extents_in_a_full_pool_is_not_left_half_done() {
    for (cut, left) in [
        ("truncate -s 0", "/dev/null"),
        ("fallocate -p -l 1M", "<(head -c 1M /dev/zero)"),
    ] {
        let mut pool = Pool::on_drives("code = 'complete:4'\n", &[24; 4]);
        pool.sh(&format!("{SHRED}; frfs snapshot create mnt s"));
        pool.refuses("cat /dev/urandom > mnt/rest", 1, "No space left");
        pool.sh(&format!("{cut} mnt/f"));
        pool.remount();
        pool.sh(&format!(
            "cmp mnt/f {left}; cmp f mnt/.frfs/snapshots/s/f; frfs snapshot delete mnt s"
        ));
    }
}

#[test]
fn clones_into_reserved_space_leave_the_reserved_space_of_other_files() {
    let pool = Pool::on_drives("code = 'complete:4'\n", &[40; 4]);
    pool.sh(&format!(
        "{SHRED}; fallocate -l 4M mnt/kept; fallocate -l 4M mnt/target"
    ));
    pool.refuses("cat /dev/urandom > mnt/rest", 1, "No space left");
    pool.refuses("cat mnt/{f,f,f,f} 1<> mnt/target", 1, "No space left");
    pool.sh("dd if=/dev/urandom of=mnt/kept bs=64k count=64 conv=notrunc,fsync");
}

#[test]
fn a_large_hole_frees_a_pool_whose_disks_something_else_has_filled() {
    let pool = Pool::on_drives("code = 'complete:4'\n", &[40; 4]);
    pool.refuses("cat /dev/urandom > mnt/image", 1, "No space left");
    pool.sh(
        "sync mnt; for d in d?; do fallocate -l $(($(df -B1 --output=avail $d | tail -1) - 1000000)) $d/other; done
         sync mnt; sleep 1; fallocate -p -o 1M -l 32M mnt/image; sync mnt",
    );
    eventually("the space", || pool.free_bytes() > 16 * MIB);
}
