//! Outside suites, and real programs.

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

#[test]
fn pjdfstest_passes() {
    let pool = Pool::mounted(PETERSEN, 10);
    // It skips its case for the most links on any FUSE mount, so `calls.c` has that one.
    let summary = pool.sh("pjdfstest -c $SUITES/pjdfstest.toml -p $PWD/mnt -s $PWD");
    let words: Vec<_> = summary.lines().last().unwrap().split([' ', ',']).collect();
    let count =
        |kind| words[words.iter().position(|&word| word == kind).unwrap() - 1].parse::<u32>();
    assert_eq!(count("failed"), Ok(0), "{summary}");
    assert!(count("passed").unwrap() >= 383, "{summary}");
}

/// fsx leaks mappings, and slows down with each, so a soak is many runs with seeds of their own.
pub fn fsx(seed: u32) -> String {
    let runs = std::env::var("FRFS_FSX_RUNS").unwrap_or("1".into());
    let operations = std::env::var("FRFS_FSX_OPERATIONS").unwrap_or("1500".into());
    format!(
        "for run in $(seq 0 $(({runs} - 1))); do
             fsx -f $SUITES/fsx.toml -N {operations} -S $(({seed} + 3 * run)) -P . mnt/fsx
         done"
    )
}

#[test]
fn fsx_passes_on_a_healthy_pool() {
    Pool::mounted(PETERSEN, 10).sh(&fsx(1));
}

#[test]
fn fsx_passes_on_a_degraded_pool() {
    Pool::mounted(BY_HAND, 10).sh(&format!("rm -rf d0 d1 d2; {}", fsx(2)));
}

#[test]
fn fsx_passes_during_rebuilds() {
    let pool = Pool::mounted(&format!("{BY_HAND}repair_rate = '10MB'\n"), 10);
    pool.fill(40);
    let mut running = pool.command(&fsx(3)).spawn().unwrap();
    for disk in (0..10).cycle() {
        // The daemon may create a file there just before it notices.
        pool.sh(&format!(
            "rm -rf d{disk} || rm -rf d{disk}; frfs repair mnt"
        ));
        if let Some(status) = running.try_wait().unwrap() {
            return assert!(status.success());
        }
    }
}

#[test]
fn rsync_finds_no_difference_after_a_remount_or_an_extraction() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.sh(
        "mkdir -p src/dir; cd src; setfacl -dm u:daemon:rwx dir; echo a > dir/a; ln dir/a b
         ln -s dir/a link; mkfifo fifo; mknod null c 1 3; truncate -s 1g sparse; echo end >> sparse
         echo x > $'\\xff\\xfe'; setfattr -n user.k -v v b; chown daemon b; chmod 4751 b
         touch -d '1960-01-01 00:00:00.123456789' b; rsync -aHAXS ./ ../mnt/src/",
    );
    pool.remount();
    assert_eq!(pool.sh("rsync -aHAXSnci src/ mnt/src/"), "");
    pool.sh("test mnt/src/b -ef mnt/src/dir/a; test $(stat -c %b mnt/src/sparse) -lt 100");
    pool.unmount();
    pool.sh("frfs extract --to out d8 d1 d4 d5 d0");
    assert_eq!(pool.sh("rsync -aHAXSnci src/ out/src/"), "");
    pool.mount();
    pool.sh("touch mnt/src/dir/new; getfacl mnt/src/dir/new | grep user:daemon:rwx");
}

#[test]
fn sqlite_and_git_work() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.sh(
        "sqlite3 mnt/db 'pragma journal_mode=wal; create table t(x)'
         insert() { (echo .timeout 60000; seq -f 'insert into t values(%g);' 200) | sqlite3 mnt/db; }
         insert & insert; wait $!
         install -d -o nobody mnt/home; cd mnt/home
         setpriv --reuid nobody --regid nogroup --clear-groups env HOME=$PWD PATH=/usr/bin sh -ec '
           git init -q a; cp -r /usr/include/linux a; git -C a add .
           git -C a -c user.name=test -c user.email=test@example.org commit -qm all
           git clone -q a b; git -C b gc -q'",
    );
    pool.remount();
    assert_eq!(
        pool.sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'"),
        "ok\n400"
    );
    pool.sh("setpriv --reuid nobody env HOME=/ PATH=/usr/bin git -C mnt/home/b fsck --strict");
}

#[test]
fn listing_an_idle_pool_touches_no_disk() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.fill(1);
    pool.remount();
    pool.sh("sleep 5");
    let counters = |pool: &Pool| ["read_bytes", "write_bytes"].map(|name| pool.counter("io", name));
    let before = counters(&pool);
    pool.sh("ls -lR mnt; sleep 3");
    assert_eq!(counters(&pool), before);
}

#[test]
fn a_small_change_does_not_rewrite_a_tree_of_many_journal_segments() {
    let mut pool = Pool::mounted("code = 'complete:3'\ndata_packets = 3\n", 3);
    (0..5000)
        .try_for_each(|file| pool.heavy_inode(file))
        .unwrap();
    let written_after = |script| {
        pool.sh(script);
        let written = || pool.counter("io", "write_bytes");
        eventually("a pause in the writing", || {
            let before = written();
            pool.sh("sleep 4");
            written() == before
        });
        written()
    };
    let before = written_after("sync mnt");
    assert!(written_after("touch mnt/0; sync mnt") - before < 1 << 20);
    pool.remount();
    assert_eq!(
        pool.sh("getfattr --only-values -n user.a mnt/* | wc -c"),
        "300000000"
    );
}

/// Builds and runs one of the C programs in `tests/data`, in the mount.
fn run_c(pool: &Pool, name: &str) {
    pool.sh(&format!(
        "cc -Wall -Werror -o {name} $SUITES/{name}.c; cd mnt; ../{name}"
    ));
}

#[test]
fn system_calls_behave_as_on_a_local_filesystem() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    run_c(&pool, "calls");
    let sum = pool.sh("md5sum mnt/mapped");
    pool.remount();
    assert_eq!(pool.sh("md5sum mnt/mapped"), sum);
}

#[test]
fn a_file_unlinked_while_open_is_freed_after_a_crash() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.random_file("mnt/open", 20);
    let open = std::fs::File::open(pool.path("mnt/open")).unwrap();
    pool.sh("rm mnt/open; sync mnt");
    assert!(pool.backing_bytes() > 60 << 20);
    pool.kill();
    drop(open);
    pool.mount();
    eventually("its space", || pool.backing_bytes() < 4 << 20);
}

#[test]
fn tiny_files_cost_backing_space_by_the_byte() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    for file in 0..100_000 {
        std::fs::write(pool.path(&format!("mnt/{file}")), format!("{file:100}")).unwrap();
    }
    pool.remount();
    assert_eq!(
        pool.sh("ls -U mnt | wc -l; cat mnt/99999 | tr -d ' '"),
        "100000\n99999"
    );
    assert!(pool.sh("find d[0-9] | wc -l").parse::<u32>().unwrap() < 200);
    // Three copies of the data and of the metadata, with room for a journal of twice that.
    assert!(pool.backing_bytes() < 100_000 * 3 * 500);
}

#[test]
fn churn_leaves_nothing_behind() {
    let pool = Pool::mounted(PETERSEN, 10);
    let file = pool.path("mnt/file");
    let resident_kib = [(); 3].map(|()| {
        for _ in 0..10_000 {
            std::fs::write(&file, [1; 3000]).unwrap();
            assert_eq!(file.metadata().unwrap().len(), 3000);
            std::fs::remove_file(&file).unwrap();
        }
        eventually("one inode", || {
            pool.sh("df --output=iused mnt | tail -1") == "1"
        });
        eventually("an empty pool", || pool.backing_bytes() < 4 << 20);
        pool.counter("status", "VmRSS")
    });
    // The last two rounds write 60 MB.
    assert!(
        resident_kib[2] < resident_kib[0] + 30_000,
        "{resident_kib:?}"
    );
}

#[test]
fn an_ordinary_user_can_mount() {
    let pool = Pool::planned(PETERSEN, 10);
    pool.sh(
        "cp $(command -v frfs) .; chown -R nobody .; mkdir dev
         unshare -m bash $SUITES/alone.sh bash -ec '
           mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
           setpriv --reuid nobody --regid nogroup --clear-groups env -i HOME=$PWD PATH=$PWD:/usr/bin sh -ec \"
             frfs demo; frfs init pool.toml; frfs mount pool.toml mnt; echo mine > mnt/file
             frfs status mnt; frfs unmount mnt; frfs mount pool.toml mnt
             grep mine mnt/file; frfs unmount mnt\"'",
    );
}

#[test]
fn a_change_by_someone_outside_the_group_clears_setgid() {
    Pool::mounted(PETERSEN, 10).sh("cd mnt
         for change in 'echo x >> f' 'truncate -s 1 f' 'fallocate -l 9999 f' ': > f'; do
             echo old > f; chmod 2767 f
             setpriv --reuid nobody --regid nogroup --clear-groups sh -c \"$change\"
             test $(stat -c %a f) = 767
         done");
}
