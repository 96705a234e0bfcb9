//! Pools with more disks than their code has slots.

use serde_json::Value;

use crate::harness::{Pool, eventually};

const MIB: u64 = 1 << 20;
const SMALL: &str = "code = 'complete:4'\ntolerate = 2\nspread = true\n";

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn used_bytes(pool: &Pool, disk: usize) -> u64 {
    let status = pool.report("status").1;
    let is_it = |d: &&Value| d["path"].as_str().unwrap().ends_with(&format!("/d{disk}"));
    number(
        &status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .find(is_it)
            .unwrap()["used_bytes"],
    )
}

/// Reads `big` from the unmounted pool's `disks`, without each pair of them.
fn verify_without_any_two(pool: &Pool, disks: &str) {
    pool.sh(&format!(
        "for a in {disks}; do for b in {disks}; do
             [[ $a < $b ]] || continue
             rm -rf out; frfs extract --to out $(ls -d {disks} | grep -vx -e $a -e $b); cmp big out/big
         done; done"
    ));
}

#[test]
fn a_dead_disk_is_copied_into_the_free_space_of_all_the_others() {
    let settings = "code = 'petersen'\nspread = true\nreserve_disks = 1\nsegment_size = '2MiB'\n";
    let mut pool = Pool::on_drives(&format!("{settings}spare_delay = '1s'\n"), &[100; 12]);
    pool.fill(60);
    pool.unmount();
    let status = pool.report("status").1;
    assert!(status["disks"][0]["slot"].is_null() && status["room_to_rebuild"] == true);
    pool.sh("umount d3");
    let lost = number(&status["disks"][3]["used_bytes"]);
    let (code, report) = pool.report("repair");
    let written = number(&report["bytes_written"]);
    assert_eq!((code, number(&report["bytes_decoded"])), (0, 0));
    assert!(written == lost && number(&report["bytes_read"]) == lost);
    assert_eq!(report["helpers"].as_array().unwrap().len(), 11);

    pool.mount();
    pool.sh("umount -l d7");
    eventually("the loss", || pool.disk_state("d7") == "missing");
    pool.wait_until_healthy();
    pool.sh("frfs status mnt | grep 'frfs remove'; frfs remove mnt d3; ! grep d3 pool.toml");
    assert_eq!(pool.report("status").1["tolerates"], 5);
    pool.unmount();
    pool.sh("frfs draw pool.toml | grep -q '<svg'; frfs extract --to out d{0,2,4,6,8,10,11}");
    pool.sh("cmp big out/big; test -z \"$(ls -A d3)$(ls -A d7)\"");
}

#[test]
fn six_unequal_disks_hold_what_df_promises() {
    let mut pool = Pool::on_drives(SMALL, &[400, 400, 800, 1200, 1600, 1600]);
    let promised = pool.free_bytes();
    assert!(promised >= 2100 * MIB, "{promised}");
    pool.sh(&format!(
        "head -c {promised} <(yes) > mnt/all; sync mnt/all"
    ));
    pool.unmount();
    pool.sh("umount d4 d5; frfs mount -o ro pool.toml mnt");
    pool.sh(&format!(
        "cmp mnt/all <(yes | head -c {promised}); frfs unmount mnt"
    ));
}

/// Runs a command under fio, kills the daemon in its midst, and has the next daemon finish the
/// work. Returns the bytes that the two have copied.
fn kill_during(pool: &mut Pool, command: &str) -> u64 {
    let fio =
        "fio --directory=mnt --verify=crc32c --name=f --rw=randwrite --bs=16k --size=1m --fsync=32";
    pool.sh(fio);
    let slow = format!("{fio} --rate=256k --loops=100000 > fio.log 2>&1");
    let mut load = pool.command(&slow).spawn().unwrap();
    let mut change = pool.command(command).spawn().unwrap();
    let mut copied = 0;
    eventually("shares on the move", || {
        let status: Value =
            serde_json::from_slice(&pool.run("frfs status mnt --json").stdout).unwrap();
        copied = status["progress"][0]["done_bytes"].as_u64().unwrap_or(0);
        copied > MIB
    });
    assert!(load.try_wait().unwrap().is_none());
    pool.kill();
    assert!(!load.wait().unwrap().success() && !change.wait().unwrap().success());
    pool.sh("sed -i 's/^repair_rate/# &/' pool.toml; : > daemon.log");
    pool.mount();
    pool.sh("frfs repair mnt");
    eventually("the end", || pool.report("status").1["reshape"].is_null());
    let later = pool.sh("awk '/repair wrote/ { sum += $(NF - 1) } END { print sum }' daemon.log");
    copied += later.parse::<u64>().unwrap();
    pool.sh(&fio.replace("--verify=", "--verify_only --verify="));
    copied
}

#[test]
fn add_and_remove_copy_little_under_fio_and_go_on_after_a_kill() {
    let settings = "code = 'complete:4'\ntolerate = 2\nauto_repair = false\nrepair_rate = '2MB'\n";
    let mut pool = Pool::on_drives(settings, &[100; 4]);
    pool.random_file("big", 130);
    pool.sh("cp big mnt/; sync mnt");
    pool.add_drive("d4", 100);
    let (before, config) = (pool.free_bytes(), pool.sh("cat pool.toml"));
    pool.sh("frfs add mnt d4 --dry-run --json | jq -e '.bytes_to_copy > 0'; test -z \"$(ls d4)\"");
    assert_eq!(pool.sh("cat pool.toml"), config);

    let fair = 4 * used_bytes(&pool, 0) / 5;
    let moved = kill_during(&mut pool, "frfs add mnt d4");
    assert!(moved <= fair * 12 / 10, "{moved} of {fair}");
    assert!(pool.free_bytes() > before + 30 * MIB);
    pool.sh("grep 'spread = true' pool.toml; grep '\"d4\"' pool.toml");
    pool.unmount();
    verify_without_any_two(&pool, "d?");

    pool.sh("sed -i 's/^# repair_rate/repair_rate/' pool.toml");
    pool.mount();
    let held = used_bytes(&pool, 1);
    let moved = kill_during(&mut pool, "frfs remove mnt d1");
    assert!(moved <= held * 11 / 10, "{moved} of {held}");
    pool.sh("test -z \"$(ls d1)\"; ! grep d1 pool.toml");
    pool.unmount();
    verify_without_any_two(&pool, "d[0234]");
}

#[test]
fn changes_that_cannot_work_are_refused_with_the_figures() {
    let pool = Pool::on_drives(SMALL, &[40; 5]);
    pool.sh("head -c 68M /dev/zero > mnt/file; sync mnt; mkdir used; touch used/mine");
    let state =
        "cat pool.toml; ls used; frfs status mnt --json | jq -c '[.disks[] | .path, .leaving]'";
    let before = pool.sh(state);
    pool.refuses("frfs add mnt used", 2, "\"mine\"");
    pool.refuses("frfs add mnt d1", 2, "already a disk");
    pool.refuses("frfs add mnt mnt/inside", 2, "inside the pool");
    pool.refuses("frfs remove mnt used", 2, "not a disk");
    pool.refuses("frfs remove mnt d1", 1, "MiB");
    assert_eq!(pool.sh(state), before);
    pool.sh("rm mnt/file; frfs remove mnt d1");
    pool.refuses("frfs remove mnt d2", 2, "needs 4 disks");

    let zones = "code = 'complete:3*2'\ndata_packets = 3\nspread = true\n";
    let pool = Pool::planned(
        &format!("{zones}zones = {{ a = ['d[0-4]'], b = ['d[56]'] }}\n"),
        7,
    );
    pool.refuses("frfs init pool.toml", 2, "2 zones of 3 disks");
    let pool = Pool::planned(
        &format!("{zones}zones = {{ a = ['d[0-3]'], b = ['d[4-6]'] }}\n"),
        7,
    );
    pool.sh("frfs init pool.toml");
    pool.refuses("frfs remove pool.toml d6", 2, "2 zones of 3 disks");
    let pool = Pool::planned("code = 'complete:3*2'\ndata_packets = 3\n", 6);
    pool.sh("frfs init pool.toml");
    pool.refuses("frfs add pool.toml d6", 2, "`zones`");
}

#[test]
fn a_pool_over_two_hosts_repairs_inside_a_host_and_survives_one() {
    let pool = Pool::planned("", 0);
    pool.random_file("big", 12);
    pool.sh("unshare -n bash $SUITES/hosts.sh");
}

#[test]
fn losing_too_many_disks_costs_files_by_name_and_not_the_pool() {
    let settings = "code = 'complete:5'\ntolerate = 1\nspread = true\nsegment_size = '1MiB'\n";
    let mut pool = Pool::mounted(settings, 12);
    pool.sh("mkdir files; for i in $(seq 60); do head -c 500k /dev/urandom > files/$i; done; cp files/* mnt/");
    pool.unmount();
    pool.sh("rm -r d0 d1; touch d0 d1");
    pool.mount();
    let (code, report) = pool.report("scrub");
    let named = report["lost_files"].as_array().unwrap().iter();
    let mut named: Vec<_> = named.map(|path| path.as_str().unwrap()).collect();
    named.sort();
    let unreadable = pool.sh("cd files; for f in *; do
             if cat ../mnt/$f > ../copy; then cmp $f ../copy >&2; else echo /$f; fi
         done | LC_ALL=C sort");
    assert!(code == 4 && (1..30).contains(&named.len()), "{report}");
    assert_eq!(named.join("\n"), unreadable);
}
