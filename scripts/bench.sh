#!/usr/bin/env bash
# Measures frfs (petersen, 3x space) beside the backing filesystem, mergerfs and btrfs, and
# prints a table of medians. Run as root; needs fio, jq, mergerfs and btrfs-progs.
# usage: bench.sh [SCRATCH_PARENT]     FRFS names the binary, RUNS the number of runs.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${FRFS:-}" ]; then
    cargo build --quiet --release --manifest-path "$repo/Cargo.toml"
    FRFS=$repo/target/release/frfs
fi
scratch=$(mktemp -d -p "${1:-/var/tmp}")
loops=()

tear_down() {
    if [ "${system:-}" = frfs ] && mountpoint -q "$scratch/mnt"; then
        timeout 60 "$FRFS" unmount "$scratch/mnt" >/dev/null
    fi
    if mountpoint -q "$scratch/mnt"; then timeout 60 umount "$scratch/mnt"; fi
    for loop in "${loops[@]}"; do losetup -d "$loop"; done
    loops=()
    rm -rf --one-file-system "${scratch:?}"/{mnt,d?,pool.toml}
}
trap 'tear_down; rm -rf --one-file-system "$scratch"' EXIT
cd "$scratch"

set_up() {
    mkdir mnt
    case $system in
    frfs)
        "$FRFS" init pool.toml --code petersen --disks d{0..9} >/dev/null
        "$FRFS" mount pool.toml mnt >/dev/null
        ;;
    mergerfs)
        mkdir d{0..9}
        mergerfs -o cache.files=partial "$(printf '%s:' "$PWD"/d{0..8})$PWD/d9" mnt
        ;;
    raid1c3 | raid6)
        for disk in d{0..9}; do
            truncate -s 4G "$disk"
            loops+=("$(losetup --find --show --direct-io=on "$disk")")
        done
        mkfs.btrfs -qK -d "$system" -m raid1c3 "${loops[@]}" >/dev/null 2>&1
        mount -o "$(printf 'device=%s,' "${loops[@]}")noatime" "${loops[0]}" mnt
        ;;
    esac
}

# Runs a job on cold caches, and records its operations per second.
measure() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
    timeout 300 fio --directory=mnt --section="$1" --output-format=json "$repo/scripts/fio/jobs.fio" |
        jq -c --arg system "$system" '.jobs[0] | {$system, job: .jobname, rate: (.read.iops + .write.iops)}' >>results
}

systems=(frfs backing mergerfs raid1c3 raid6)
for _ in $(seq "${RUNS:-3}"); do
    for system in "${systems[@]}"; do
        set_up
        for job in write read random-read synced-write; do measure "$job"; done
        tear_down
    done
done

printf '| workload |%s\n|---|%s\n' "$(printf ' %s |' "${systems[@]}")" "$(printf -- '--:|%.0s' "${systems[@]}")"
jq -rs --args '
    def median: sort | .[length / 2 | floor];
    . as $all
    | (["write", "MiB/s"], ["read", "MiB/s"], ["random-read", "per s"], ["synced-write", "per s"]) as [$job, $unit]
    | [$ARGS.positional[] as $system | [$all[] | select(.job == $job and .system == $system).rate] | median]
    | .[0] as $frfs
    | "| \($job), \($unit) | \($frfs | round) | "
      + (.[1:] | map("\(round) (\($frfs / . * 100 | round / 100)×)") | join(" | ")) + " |"
' "${systems[@]}" <results
