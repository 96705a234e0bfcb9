#!/usr/bin/env bash
# Measures what snapshots cost in a large tree: taking one, beside an fsync and beside a tree a tenth
# the size; memory, journal and mount time with many and with none; and commits while a large one is
# deleted. Run as root; needs cargo, jq and python3.
# usage: bench-snapshots.sh [SCRATCH_PARENT]
# FRFS names the binary. FILES is 1000000, in whole ten thousands, and SNAPSHOTS is 1000.
# shellcheck source=scripts/bench-common.sh
source "$(dirname "$0")/bench-common.sh"
files=${FILES:-1000000} snapshots=${SNAPSHOTS:-1000}

# Changes three of $1 files: appends to one, replaces one, and sets the time of one.
change() {
    local dir
    printf -v dir mnt/file-%07d $((SRANDOM % ($1 / 1000)))
    echo more >>"$dir/file-00001$((SRANDOM % 90 + 10))"
    echo new >"$dir/new" && mv "$dir/new" "$dir/file-00002$((SRANDOM % 90 + 10))"
    touch "$dir/file-00003$((SRANDOM % 90 + 10))"
}

# Records the cost of mounting the pool in directory $1. The journal is what the disks hold beyond
# three copies of the data.
measure_mount() (
    cd "$1"
    record "journal, MiB" "$2" "($(du -csB1 d? | awk 'END { print $1 }') / 3 - $files * 250) / 1048576"
    cool
    record "mount, ms" "$2" "$(seconds mount_pool) * 1000"
    sleep 1
    record "memory, MiB" "$2" "$(awk '$1 == "VmRSS:" { print $2 }' "/proc/$(<daemon.pid)/status") / 1024"
    unmount_pool
)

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

# The times include the start of a program.
measure_commits() (
    cd "$1"
    change "$1"
    record "fsync, ms" "$1 files" "$(seconds timeout 900 sync mnt) * 1000"
    change "$1"
    record "snapshot, ms" "$1 files" "$(seconds frfs snapshot create mnt trial) * 1000"
    frfs snapshot delete mnt trial >/dev/null
    record "start of sync, ms" "$1 files" "$(seconds timeout 900 sync --version) * 1000"
    record "start of frfs, ms" "$1 files" "$(seconds frfs --version) * 1000"
)

for count in "$files" $((files / 10)); do
    mkdir "$count"
    (cd "$count" && new_pool && unmount_pool && fill "$count" && mount_pool)
done
for _ in {1..200}; do
    measure_commits "$files"
    measure_commits $((files / 10))
done
(cd $((files / 10)) && unmount_pool)
report 'rows | table'
rm "$scratch/results"

# Those commits have set off a checkpoint, so the copy's journal is as small as it gets.
(cd "$files" && unmount_pool)
cp -a "$files" copy
sed -i "s|$scratch/$files/|$scratch/copy/|g" copy/pool.toml
cd "$files"
mount_pool
for ((taken = 0; taken < snapshots; taken++)); do
    frfs snapshot create mnt $taken >/dev/null
    change "$files"
done
unmount_pool
for _ in {1..9}; do
    measure_mount . "$snapshots snapshots"
    measure_mount ../copy none
done
report 'rows | table'
rm "$scratch/results"

mount_pool
for ((taken = 1; taken < snapshots; taken++)); do frfs snapshot delete mnt $taken >/dev/null; done
unmount_pool
fill "$files" --remove
mount_pool
sleep 10
record "longest fsync, ms" "while it is deleted" "$(longest_fsync "$FRFS" snapshot delete mnt 0) * 1000"
record "longest fsync, ms" "while its files are removed" "$(longest_fsync sleep 3) * 1000"
sleep 10
record "longest fsync, ms" "at rest" "$(longest_fsync sleep 3) * 1000"
report 'rows | table'
