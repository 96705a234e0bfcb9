#!/usr/bin/env bash
# Measures frfs (petersen, 3x space) beside the backing filesystem, mergerfs and btrfs. Prints
# tables of medians, and draws target/performance.svg. Run as root; needs fio, jq, mergerfs and
# btrfs-progs.
# usage: bench.sh [SCRATCH_PARENT]     FRFS names the binary, RUNS the number of runs.
# shellcheck source=scripts/bench-common.sh
source "$(dirname "$0")/bench-common.sh"

set_up() {
    mkdir mnt
    case $system in
    frfs) new_pool ;;
    mergerfs)
        mkdir d{0..9}
        mergerfs -o cache.files=partial "$(printf '%s:' "$PWD"/d{0..8})$PWD/d9" mnt
        ;;
    raid1c3 | raid6)
        make_loops 4G
        new_btrfs "$system"
        ;;
    esac
}

# Makes a 4 KiB file of each 4 KiB of the first $1 bytes of the sample, and commits them.
create() {
    mkdir mnt/small
    head -c "$1" sample | timeout 900 split -b 4096 -a 5 - mnt/small/
    sync mnt/small
    sync
}

copy() {
    cp -r --reflink=never d1 copy
    sync
}

# Rebuilds a disk, and copies as many bytes. Both start cold, but for the frfs binary.
rebuild() {
    local bytes before took
    # A fresh daemon has no checkpoint to write, and no inodes to forget, meanwhile.
    unmount_pool
    mount_pool
    bytes=$(du -sb d0 | cut -f1)
    rm -rf d0
    cool
    frfs status mnt >/dev/null || true
    before=$(device_bytes read)
    took=$(seconds frfs repair mnt)
    record "$1, device bytes read per byte" frfs "($(device_bytes read) - $before) / $bytes"
    record "$1, MiB/s" frfs "$bytes / 1048576 / $took"
    cool
    record "$1, MiB/s" cp "$bytes / 1048576 / $(seconds copy)"
    rm -rf copy
}

# The 99th percentile of random reads, while a command runs again and again.
p99_during() {
    cool
    (until [ -e stop ]; do "$@" >/dev/null; done) &
    job random-read '.read.clat_ns.percentile."99.000000" / 1e6'
    touch stop
    wait $!
    rm -rf stop copy
}
rebuild_again() { rm -rf d0 && frfs repair mnt; }
copy_again() { rm -rf copy && copy; }

# With the large file on a pool that is otherwise empty.
measure_losses() {
    for _ in 1 2 3; do rebuild "rebuild of large files"; done
    record "p99 of random reads at rest, ms" frfs "$(p99_during sleep 0.1)"
    record "p99 of random reads during a rebuild, ms" frfs "$(p99_during rebuild_again)"
    record "p99 of random reads during a rebuild, ms" "during cp" "$(p99_during copy_again)"
    read_thrice "read with 1 lost, MiB/s" healthy
    rm -rf d0
    read_thrice "read with 1 lost, MiB/s" frfs
    frfs repair mnt >/dev/null
    read_thrice "read with 5 lost, MiB/s" healthy
    rm -rf d[0-4]
    read_thrice "read with 5 lost, MiB/s" frfs
}

read_thrice() {
    frfs status mnt >/dev/null || true
    for _ in 1 2 3; do record "$1" "$2" "$(rate read)"; done
}

head -c 1G /dev/urandom >sample
for _ in $(seq "${RUNS:-3}"); do
    for system in frfs backing mergerfs raid1c3 raid6; do
        set_up
        for name in write read read-x4 write-x4; do record "$name, MiB/s" "$system" "$(rate $name)"; done
        for name in random-read random-read-x8 synced-write synced-write-x8; do
            record "$name, per s" "$system" "$(rate $name)"
        done
        cool
        head -c 80000K sample >/dev/null
        record "create, per s" "$system" "20000 / $(seconds create 80000K)"
        tear_down
    done
    new_pool
    record "write, MiB/s of data" frfs "$(rate write)"
    mkdir -p plain/mnt
    record "write, MiB/s of data" "plain writes of 3× the bytes" "$(cd plain && rate write-x10) / 3"
    rm -r plain
    measure_losses
    tear_down
    new_pool
    create 1G
    for _ in 1 2 3; do rebuild "rebuild of tiny files"; done
    tear_down
done

report 'rows | (with_peers | table), "", (. - with_peers | pairs)'
mkdir -p "$repo/target"
report chart >"$repo/target/performance.svg"
