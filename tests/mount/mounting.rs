//! Mount options, signals, containers, and daemons that do not answer.

use std::process::{Child, Stdio};

use crate::harness::{FRFS, Pool, eventually};

const SMALL: &str = "code = 'complete:3'\ndata_packets = 3\n";
const PACKAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package");

/// Runs a script on an unmounted pool, with mounts and processes of its own, all of which end
/// with it. mount(8) finds `frfs` there, and umount(8) the package's helper.
fn in_a_machine(pool: &Pool, script: &str) -> String {
    let setup = format!(
        "mkdir upper work; mount -t overlay none /usr/sbin -o lowerdir=/usr/sbin,upperdir=upper,workdir=work
         install {PACKAGE}/umount.fuse.frfs /usr/sbin; mount -t tmpfs none /var/log
         mount -t tmpfs none /usr/local/bin; ln -s {FRFS} /usr/local/bin; frfs init pool.toml >/dev/null
         mounted() {{ grep -q \" $PWD/${{2:-mnt}} \" /proc/${{1:-self}}/mountinfo; }}
         not() {{ if \"$@\"; then exit 9; fi; }}
         await() {{ until \"$@\" >/dev/null 2>&1; do sleep 0.05; done; }}
         container() {{ rm -f up; unshare -m sh -c ': >up; exec sleep 200' & await test -e up; }}\n"
    );
    std::fs::write(pool.path("script"), setup + script).unwrap();
    pool.sh(
        "unshare -mpf --mount-proc --kill-child bash $SUITES/alone.sh bash -euxo pipefail script",
    )
}

#[test]
fn the_options_of_mount_8_are_taken() {
    in_a_machine(
        &Pool::planned(SMALL, 3),
        "mount -t fuse.frfs $PWD/pool.toml mnt -o defaults,nofail,_netdev,x-a,X-mount.mkdir,comment=b,\\
nodiratime,lazytime,strictatime,norelatime,silent,iversion,owner,group,users,dirsync,nosymfollow,allow_other
         test \"$(findmnt -no FSTYPE,SOURCE mnt)\" = \"fuse.frfs $PWD/pool.toml\"
         echo kept >mnt/f; ln -s f mnt/link; not cat mnt/link
         mount -o remount,ro mnt; not touch mnt/f; findmnt -no OPTIONS mnt | grep nosuid.*nosymfollow
         mount -o remount,rw mnt; touch mnt/f
         umount mnt; mount -t fuse.frfs $PWD/pool.toml mnt -o ro
         not mount -o remount,rw mnt 2>said; grep 'mounted read-only' said
         not mount -o remount,allow_other mnt 2>said; grep 'who may use' said
         not frfs mount pool.toml mnt -o noacl 2>said; grep 'unknown mount option' said",
    );
}

#[test]
fn the_host_reaches_a_pool_that_only_a_container_holds_and_gets_it_back() {
    in_a_machine(
        &Pool::planned(SMALL, 3),
        "frfs mount pool.toml mnt; container; inside=/proc/$!/root$PWD/mnt
         umount mnt 2>said; grep 'still holds' said; not mounted
         echo one >$inside/f; frfs status pool.toml; frfs scrub pool.toml
         not frfs unmount mnt 2>said; grep -e --force said
         not frfs mount pool.toml mnt -o ro 2>said; grep 'other options' said
         frfs mount pool.toml mnt; grep one mnt/f; echo two >mnt/f; grep two $inside/f
         umount -i mnt; frfs mount -f pool.toml mnt 2>said & await grep 'still running' said
         echo three >mnt/f; kill $!; wait $!; not mounted; not touch $inside/late

         frfs mount pool.toml mnt; grep three mnt/f; container; umount -i mnt
         echo four >/proc/$!/root$PWD/mnt/f; frfs extract --to out d0 d1 d2 &
         sleep 0.5; frfs unmount --force pool.toml; wait $!; grep four out/f
         flock -n d0 true; frfs mount pool.toml mnt; grep four mnt/f",
    );
}

#[test]
fn the_umount_helper_unmounts_in_the_namespace_that_it_is_told() {
    in_a_machine(
        &Pool::planned(SMALL, 3),
        "frfs mount pool.toml mnt; container
         umount -c -N $! $PWD/mnt; mounted; not mounted $!
         exec 3<mnt; not umount mnt; not unshare -n umount mnt; mounted; exec 3<&-
         unshare -n umount mnt; not mounted",
    );
}

#[test]
fn a_signal_or_a_stopped_unit_leaves_other_mounts_alone() {
    in_a_machine(
        &Pool::planned(SMALL, 3),
        &format!(
            "start() {{ \"$@\" frfs mount -f pool.toml mnt & await frfs status mnt; }}
             post=$(sed -n \"s|^ExecStopPost=-/usr/bin/\\(.*\\)/srv/%i|\\1$PWD/mnt|p\" {PACKAGE}/frfs@.service)
             start; $post; mounted
             kill -KILL $!; wait $! || :; $post; not mounted; $post

             start; mount -t tmpfs none mnt; touch mnt/other; $post; not frfs unmount mnt
             not frfs unmount pool.toml; kill $!; wait $!; test -e mnt/other; umount mnt; $post
             start; exec 3<mnt; umount -il mnt; mount -t tmpfs none mnt; touch mnt/other
             kill $!; wait $!; test -e mnt/other; exec 3<&-; umount mnt
             start; mkdir moved; mount --move mnt moved; kill -HUP $!; wait $!; not mounted self moved

             start nohup; kill -HUP $!; grep '^SigIgn:.*[13579bdf]$' /proc/$!/status; frfs status mnt"
        ),
    );
}

#[test]
fn the_log_goes_on_in_a_new_file_after_a_rotation() {
    in_a_machine(
        &Pool::planned(SMALL, 3),
        &format!(
            "chmod 755 /var/log; frfs mount pool.toml mnt; rm -r d0; await grep d0 /var/log/frfs.log
             install -m644 {PACKAGE}/logrotate rules; logrotate -f -s state rules
             rm -r d1; await grep d1 /var/log/frfs.log; zgrep d0 /var/log/frfs.log.1.gz"
        ),
    );
}

#[test]
fn metrics_say_unhealthy_when_the_daemon_is_dead_or_the_pool_is_not_mounted() {
    let mut pool = Pool::mounted(SMALL, 3);
    let id = pool.sh("frfs status mnt --json | jq -r .pool_id");
    let check = |pool: &Pool, target: &str, code, id: &str, [healthy, mounted]: [u8; 2]| {
        let command = format!("frfs status {target} --prometheus");
        for (name, value) in [("healthy", healthy), ("mounted", mounted)] {
            pool.refuses(
                &command,
                code,
                &format!("frfs_{name}{{pool=\"{id}\"}} {value}"),
            );
        }
    };
    check(&pool, "mnt", 0, &id, [1, 1]);
    pool.signal("KILL");
    eventually("its death", || !pool.run("stat -f mnt").status.success());
    check(&pool, "mnt", 1, &id, [0, 0]);
    check(&pool, "pool.toml", 0, &id, [0, 0]);
    pool.kill();
    check(&pool, "mnt", 2, "", [0, 0]);
    check(&pool, "pool.toml", 0, &id, [1, 0]);
}

#[test]
fn commands_give_up_on_a_stopped_daemon_but_not_on_a_slow_job() {
    let slow = Pool::mounted(&format!("{SMALL}repair_rate = '200kB'\n"), 3);
    slow.random_file("mnt/file", 3);
    let mut scrub = slow.command("frfs scrub mnt");
    let scrub = scrub.stdout(Stdio::null()).spawn();

    let stopped = Pool::mounted(SMALL, 3);
    stopped.signal("STOP");
    let start = |command: &str| {
        stopped
            .command(command)
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    let commands = [
        "frfs status mnt/",
        "frfs scrub pool.toml",
        "frfs unmount mnt",
    ]
    .map(start);
    for output in commands.map(Child::wait_with_output) {
        let output = output.unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{said}");
        assert!(said.contains("does not answer"), "{said}");
    }
    assert!(scrub.unwrap().wait().unwrap().success());
}

#[test]
fn a_host_that_hangs_behind_a_pattern_does_not_hold_up_the_mount() {
    let host = Pool::mounted(SMALL, 3);
    let mut pool = Pool::planned("", 0);
    pool.sh(&format!(
        "ln -s {:?} a; mkdir -p {{a,b,c}}/disk
         echo \"{SMALL}disk_timeout = '2s'\ndisks = ['a/disk*', 'b/disk*', 'c/disk*']\" >pool.toml
         frfs init pool.toml; frfs mount pool.toml mnt; echo kept >mnt/f; frfs unmount mnt",
        host.path("mnt")
    ));
    host.signal("STOP");
    pool.mount();
    assert_eq!(pool.sh("cat mnt/f"), "kept");
    drop(host);
}
