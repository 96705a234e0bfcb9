#!/usr/bin/env bash
# Measures what could grow faster than the job. Run as root; needs fio, jq and btrfs-progs.
# usage: bench-scale.sh [SCRATCH_PARENT]     FRFS names the binary, and PARTS some of these:
#   size     ten million files in over 200,000 segments, beside a tenth of that
#   files    making and finding a million files, beside a hundred thousand
#   writers  1,000 files written in turn, beside 8
#   full     random overwrites of a nearly full pool, beside btrfs raid1c3
# shellcheck source=scripts/bench-common.sh
source "$(dirname "$0")/bench-common.sh"
export FRFS_LOG=frfs=debug

counter() { awk -v name="$2:" '$1 == name { print $2 }' "/proc/$(<daemon.pid)/$1"; }

SLICE=100000

# Makes $SLICE files of 100 bytes, from number $1 on, $2 to a directory.
create() {
    local each=$(($2 < SLICE ? $2 : SLICE)) file
    for ((file = $1; file < $1 + SLICE; file += each)); do
        mkdir -p "mnt/$((file / $2))"
        head -c $((each * 100)) /dev/zero |
            timeout 900 split --numeric-suffixes=$((file % $2)) -a 7 -b 100 - "mnt/$((file / $2))/file-"
    done
    sync mnt
}

look_up() { timeout 900 xargs -a names stat -c ''; }

measure_files() {
    local count=$1 each=$2 title="$3: " column="$1 files" empty longest=0 took=0 first
    new_pool
    empty=$(counter status VmRSS)
    # The kernel's caches are emptied between slices, so that only the tree grows.
    for ((first = 0; first < count; first += SLICE)); do
        cool
        took+=" + $(seconds create $first "$each")"
    done
    record "${title}created per s" "$column" "$count / ($took)"
    kill -9 "$(<daemon.pid)"
    wait 2>/dev/null
    umount -l mnt
    cool
    record "${title}mount after a crash, µs per file" "$column" "$(seconds mount_pool) * 1e6 / $count"
    unmount_pool
    cool
    record "${title}mount, µs per file" "$column" "$(seconds mount_pool) * 1e6 / $count"
    sleep 1
    record "${title}bytes of memory per file" "$column" "($(counter status VmRSS) - $empty) * 1024 / $count"
    awk -v count="$count" -v each="$each" \
        'BEGIN { for (i = 0; i < count; i++) printf "mnt/%d/file-%07d\n", i / each, i % each }' |
        shuf -n 100000 >names
    for _ in 1 2 3 4 5; do
        cool
        record "${title}cold lookups per s" "$column" "100000 / $(seconds look_up)"
    done
    : >daemon.log
    until grep -q 'checkpoint has ended' daemon.log; do
        longest=$(job synced-write "[$longest, .write.clat_ns.max, .sync.lat_ns.max] | max")
    done
    record "${title}longest fsync up to a checkpoint's end, ms" "$column" "$longest / 1e6"
    tear_down
}

cpu_ticks() { awk '{ print $14 + $15 }' "/proc/$(<daemon.pid)/stat"; }

# The daemon's part of a core, in percent, once it has finished what a mount sets off.
idle_load() {
    local before=-100
    until (($(cpu_ticks) - before < 20)); do
        before=$(cpu_ticks)
        sleep 2
    done
    before=$(cpu_ticks)
    sleep 10
    echo "($(cpu_ticks) - $before) * 10 / $(getconf CLK_TCK)"
}

await_first_copy() {
    until frfs status mnt --json | jq -e '.progress[0].done_bytes > 0'; do sleep 0.02; done
}

# Each segment is one row of 12 KB, so that there can be more of them than ten 16 TB drives have.
measure_size() {
    local column="$1 files" repair
    mkdir mnt
    frfs init pool.toml --code complete:3 --tolerate 1 --disks d{0..2} >/dev/null
    printf '%s\n' 'auto_repair = false' 'segment_size = "1KiB"' >>pool.toml
    fill "$1"
    record segments "$column" "$(find d0 -name '*.seg' | wc -l)"
    cool
    record "mount, s" "$column" "$(seconds mount_pool)"
    record "idle, % of a core" "$column" "$(idle_load)"
    record "memory, MiB" "$column" "$(counter status VmRSS) / 1024"
    for _ in 1 2 3 4 5; do
        record "status, ms" "$column" "$(seconds frfs status mnt) * 1000"
        record "write and fsync, ms" "$column" "1000 / $(job synced-write .write.iops)"
    done
    unmount_pool
    mv d2 lost
    mount_pool
    record "idle with a blank disk, % of a core" "$column" "$(idle_load)"
    frfs repair mnt >/dev/null 2>&1 &
    repair=$!
    set +o pipefail
    record "start of a repair, s" "$column" "$(seconds await_first_copy)"
    set -o pipefail
    record "write and fsync during the repair, ms" "$column" "1000 / $(job synced-write .write.iops)"
    tear_down
    wait $repair || true
    rm -rf lost
}

# One process appends to $1 files in turn, 500 MiB in all.
measure_writers() {
    local block
    for block in 16k 256k; do
        new_pool
        record "writes of $block, MiB/s" "$1 writers" "$(
            timeout 900 fio --name=writers --directory=mnt --rw=write --bs=$block --size=500m --nrfiles="$1" \
                --fallocate=none --create_on_open=1 --end_fsync=1 --output-format=json | jq '.jobs[0].write.bw / 1024'
        )"
        record "writes of $block, peak memory, MiB" "$1 writers" "$(counter status VmHWM) / 1024"
        tear_down
    done
}

# The file of 1 GiB fills about 80% of frfs.
measure_full() {
    local system=$1 written
    mkdir mnt
    if [ "$system" = frfs ]; then
        make_loops 430M
        for disk in {0..9}; do
            mkfs.ext4 -qm0 -T largefile -J size=4 "${loops[disk]}"
            mount --mkdir "${loops[disk]}" "d$disk"
        done
        new_pool
    else
        make_loops 1G
        new_btrfs raid1c3
    fi
    job write . >/dev/null
    record "full, %" "$system" "$(df --output=used,avail mnt | awk 'END { print 100 * $1 / ($1 + $2) }')"
    record "read before, MiB/s" "$system" "$(rate read)"
    for pass in 1 2 3; do
        written=$(device_bytes written)
        record "overwrite pass $pass, MiB/s" "$system" "$(rate overwrite) / 256"
        record "overwrite pass $pass, device bytes per byte" "$system" "($(device_bytes written) - $written) / 1073741824"
    done
    record "read after, MiB/s" "$system" "$(rate read)"
    sleep 30
    record "read after 30 s of rest, MiB/s" "$system" "$(rate read)"
    if [ "$system" = frfs ]; then
        record "peak memory, MiB" frfs "$(counter status VmHWM) / 1024"
        unmount_pool
        mount_pool
        sleep 1
        record "memory after a remount, MiB" frfs "$(counter status VmRSS) / 1024"
    fi
    tear_down
}

for part in ${PARTS:-size files writers full}; do
    : >results
    if [ "$part" = size ]; then
        for count in 10000000 1000000; do measure_size $count; done
    elif [ "$part" = writers ]; then
        for _ in 1 2 3; do for count in 1000 8; do measure_writers $count; done; done
    elif [ "$part" = files ]; then
        for count in 1000000 100000; do measure_files $count 1000 "1,000 to a directory"; done
        for count in 1000000 100000; do measure_files $count $count "one directory"; done
    else
        for system in frfs raid1c3; do measure_full $system; done
    fi
    report 'rows | table'
    echo
done
