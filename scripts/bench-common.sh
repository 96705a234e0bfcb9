# shellcheck shell=bash
# What the benchmarks share. It makes a scratch directory under $1, goes there, and cleans up at exit.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${FRFS:-}" ]; then
    cargo build --quiet --release --manifest-path "$repo/Cargo.toml"
    FRFS=$repo/target/release/frfs
fi
scratch=$(mktemp -d -p "${1:-/var/tmp}")
loops=()

frfs() { timeout 900 "$FRFS" "$@"; }

mount_pool() {
    "$FRFS" mount pool.toml mnt --foreground 2>>daemon.log >/dev/null &
    echo $! >daemon.pid
    until mountpoint -q mnt; do
        kill -0 $!
        sleep 0.01
    done
}

unmount_pool() {
    frfs unmount mnt
    rm daemon.pid
}

make_loops() {
    for disk in d{0..9}.image; do
        truncate -s "$1" "$disk"
        loops+=("$(losetup --find --show --direct-io=on "$disk")")
    done
}

new_btrfs() {
    mkfs.btrfs -qK -d "$1" -m raid1c3 "${loops[@]}" >/dev/null 2>&1
    mount -o "$(printf 'device=%s,' "${loops[@]}")noatime" "${loops[0]}" mnt
}

new_pool() {
    mkdir -p mnt
    frfs init pool.toml --code petersen --disks d{0..9} >/dev/null
    echo 'auto_repair = false' >>pool.toml
    mount_pool
}

# Runs tests/benches/fill.rs on a pool that is not mounted.
fill() { cargo run --quiet --release --manifest-path "$repo/Cargo.toml" --example fill pool.toml "$@"; }

tear_down() {
    cd "$scratch"
    for running in daemon.pid */daemon.pid; do
        if [ -e "$running" ]; then (cd "$(dirname "$running")" && unmount_pool); fi
    done
    for point in mnt d?; do
        if mountpoint -q "$point"; then timeout 60 umount "$point"; fi
    done
    for loop in "${loops[@]}"; do losetup -d "$loop"; done
    loops=()
    rm -rf --one-file-system mnt d? d?.image pool.toml
}
trap 'tear_down; rm -rf --one-file-system "$scratch"' EXIT
cd "$scratch"

cool() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# Prints the seconds that a command takes.
seconds() {
    local start=$EPOCHREALTIME
    "$@" >/dev/null
    jq -n "$EPOCHREALTIME - $start"
}

# Runs a job of fio/jobs.fio on mnt, and prints what a jq filter makes of its report.
job() {
    timeout 900 fio --directory=mnt --section="$1" --output-format=json "$repo/scripts/fio/jobs.fio" |
        jq ".jobs[0] | $2"
}

# The operations per second of a job, on cold caches.
rate() {
    cool
    job "$1" '.read.iops + .write.iops'
}

# The bytes "read" from or "written" to the device under the scratch directory.
device_bytes() {
    awk -v way="$1" '{ printf "%.0f", (way == "read" ? $3 : $7) * 512 }' "/sys/dev/block/$(stat -c %Hd:%Ld .)/stat"
}

# record WORKLOAD SYSTEM EXPRESSION. Each also goes to stderr, to show progress.
record() { jq -nc --arg job "$1" --arg system "$2" "{\$job, \$system, value: ($3)}" | tee -a "$scratch/results" >&2; }

report() { jq -rs -L "$repo/scripts" "include \"bench\"; $1" "$scratch/results"; }
