#!/usr/bin/env bash
# The rm-a-disk drill, with the code of CONFIG, on scratch directories: the disks that CONFIG
# lists are not touched. Exits non-zero if a byte differs. FRFS names the binary to use.
set -euo pipefail
repo=$(cd "$(dirname "$0")/.." && pwd)
config=$(realpath "${1:?usage: drill.sh CONFIG}")
frfs=${FRFS:-}
if [ -z "$frfs" ]; then
    cargo build --quiet --release --manifest-path "$repo/Cargo.toml"
    frfs=$repo/target/release/frfs
fi
frfs=$(realpath "$(command -v "$frfs")")
run() { timeout 300 "$frfs" "$@"; }

scratch=$(mktemp -d)
clean_up() {
    cd /
    if grep -qF " $scratch/mnt " /proc/self/mounts; then
        run unmount "$scratch/mnt" || fusermount3 -uz "$scratch/mnt"
    fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
cd "$scratch"

count=$(run analyze "$config" --json | tr -d ' \n' | grep -o '"n":[0-9]*' | sed -n '1s/.*://p')
# Keep the lines that choose the code, whose arrays may span lines.
awk '/^[ \t]*[a-z_]+[ \t]*=/ { keep = /^[ \t]*(code|data_packets|tolerate|placement)[ \t]*=/ } keep' \
    "$config" >pool.toml
{
    echo 'repair_delay = "1s"'
    echo "disks = [$(seq -s, -f '"d%g"' 0 $((count - 1)))]"
} >>pool.toml

mkdir -p mnt sample/small
head -c 24M /dev/urandom >sample/large
for i in $(seq 100); do head -c $((i * 97)) /dev/urandom >"sample/small/$i"; done

# Mounting afresh makes the reads come from the disks.
verify() {
    run unmount mnt
    "$@"
    run mount pool.toml mnt
    timeout 300 diff -r sample mnt/sample
}

wait_until_healthy() {
    for _ in $(seq 600); do
        if run status pool.toml >/dev/null; then break; fi
        sleep 0.2
    done
    run status pool.toml
}

run init pool.toml
run mount pool.toml mnt
timeout 300 cp -r sample mnt/
tolerates=$(run status pool.toml --json | tr -d ' \n' | sed 's/.*"tolerates":\([0-9]*\).*/\1/')

echo "Removing d0 from the mounted pool, and waiting for it to heal"
rm -rf d0
wait_until_healthy
verify true

echo "Removing $tolerates other disks, which is all that this code tolerates"
mapfile -t others < <(seq -f 'd%g' 1 "$tolerates")
verify rm -rf "${others[@]}"

echo "Spreading the code over $((count + 2)) disks, of which one dies and is not replaced"
run unmount mnt
rm -rf d[0-9]*
sed -i '/^disks =/d' pool.toml
{
    echo 'spread = true'
    echo 'spare_delay = "1s"'
    echo 'segment_size = "1MiB"'
    echo "disks = [$(seq -s, -f '"d%g"' 0 $((count + 1)))]"
} >>pool.toml
run init pool.toml
run mount pool.toml mnt
timeout 300 cp -r sample mnt/
# A file in its place keeps the disk from being made anew.
bury() { rm -rf d0 && touch d0; }
verify bury
wait_until_healthy
verify rm -rf "${others[@]}"
echo "Every byte is the same"
