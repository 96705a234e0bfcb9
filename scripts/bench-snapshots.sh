#!/usr/bin/env bash
# Measures what snapshots cost in a large tree and in a tree a tenth its size: taking one beside an
# fsync; memory, journal and mount time with and without many; and commits while a large one is
# deleted. Run as root; needs jq and python3.
# usage: bench-snapshots.sh [SCRATCH_PARENT]
# FRFS names the binary. FILES is 1000000, in whole ten thousands, and SNAPSHOTS is 1000.
# shellcheck source=scripts/bench-common.sh
source "$(dirname "$0")/bench-common.sh"
files=${FILES:-1000000} snapshots=${SNAPSHOTS:-1000}

# Makes $1 files of 100 bytes, 1,000 to a directory.
create() {
    for ((dir = 0; dir < $1 / 1000; dir++)); do
        mkdir -p "mnt/tree/$dir"
        head -c 100000 /dev/zero | timeout 900 split -d -a 3 -b 100 - "mnt/tree/$dir/"
    done
    sync mnt
}

# Changes three of $1 files: appends to one, replaces one, and sets the time of one.
change() {
    local dir=mnt/tree/$((SRANDOM % ($1 / 1000)))
    echo more >>"$dir/1$((SRANDOM % 90 + 10))"
    echo new >"$dir/new" && mv "$dir/new" "$dir/2$((SRANDOM % 90 + 10))"
    touch "$dir/3$((SRANDOM % 90 + 10))"
}

# Records the cost of a mount. The journal is what the disks hold beyond three copies of the data.
measure_mount() {
    local count=$1 title=$2 stored
    unmount_pool
    stored=$(du -csB1 d? | awk 'END { print $1 }')
    record "journal $title, MiB" "$count files" "($stored / 3 - $count * 100) / 1048576"
    for round in 1 2 3; do
        if ((round > 1)); then unmount_pool; fi
        cool
        record "mount $title, ms" "$count files" "$(seconds mount_pool) * 1000"
    done
    sleep 1
    record "memory $title, MiB" "$count files" "$(awk '$1 == "VmRSS:" { print $2 }' "/proc/$(<daemon.pid)/status") / 1024"
}

# Prints the longest of the synced writes that can be made while a command runs, in seconds.
longest_fsync() {
    timeout 900 python3 -c '
import os, subprocess, sys, time
file, longest = os.open("mnt/synced", os.O_CREAT | os.O_WRONLY), 0
command = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
while not longest or command.poll() is None:
    start = time.monotonic()
    os.pwrite(file, b"x", 0)
    os.fsync(file)
    longest = max(longest, time.monotonic() - start)
print(longest)
sys.exit(command.returncode)' "$@"
}

measure() {
    local count=$1 column="$1 files"
    new_pool
    create "$count"
    measure_mount "$count" "at first"
    # Every commit takes a row of the journal, with a snapshot or without.
    for ((taken = 0; taken < snapshots; taken++)); do
        change "$count"
        timeout 900 sync mnt
    done
    measure_mount "$count" "after $snapshots fsyncs"
    # Each time includes the start of a program.
    for round in {1..15}; do
        change "$count"
        record "fsync, ms" "$column" "$(seconds timeout 900 sync mnt) * 1000"
        change "$count"
        record "snapshot, ms" "$column" "$(seconds frfs snapshot create mnt trial) * 1000"
        frfs snapshot delete mnt trial >/dev/null
    done
    for ((taken = 0; taken < snapshots; taken++)); do
        frfs snapshot create mnt $taken >/dev/null
        change "$count"
    done
    measure_mount "$count" "after $snapshots snapshots more"
    for ((taken = 1; taken < snapshots; taken++)); do frfs snapshot delete mnt $taken >/dev/null; done
    timeout 900 rm -r mnt/tree
    record "longest fsync beside no deletion, ms" "$column" "$(longest_fsync sleep 2) * 1000"
    record "longest fsync while a snapshot of all files is deleted, ms" "$column" \
        "$(longest_fsync "$FRFS" snapshot delete mnt 0) * 1000"
    tear_down
}

for count in "$files" $((files / 10)); do measure "$count"; done
report 'rows | table'
