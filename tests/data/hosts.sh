#!/usr/bin/env bash
# In a network namespace of its own, spreads a pool over two hosts, each of which is an sshfs
# mount. The servers speak SFTP on loopback, with no ssh around them.
set -euo pipefail
declare -A server port=([a]=2222 [b]=2223)
serve() {
    setsid socat "TCP-LISTEN:${port[$1]},bind=127.0.0.1,fork,reuseaddr" EXEC:/usr/lib/openssh/sftp-server &
    server[$1]=$!
    until ss -Hltn | grep -q "${port[$1]}"; do sleep 0.1; done
}
cut_off() {
    kill -- "-${server[$1]}"
    wait "${server[$1]}" || true
    unset "server[$1]"
}
clean_up() {
    if mountpoint -q mnt; then frfs unmount mnt; fi
    umount -l a b
    for host in "${!server[@]}"; do cut_off "$host"; done
}
status() { { frfs status mnt --json || true; } | jq -e "$1"; }

ip link set lo up
trap clean_up EXIT
for host in a b; do
    mkdir "$host" "remote-$host"
    serve "$host"
    sshfs -o "directport=${port[$host]},reconnect" "127.0.0.1:$PWD/remote-$host" "$host"
done
# A fifth disk on the first host keeps a majority when the second is cut off.
cat >pool.toml <<END
code = "complete:3*2"
data_packets = 3
spread = true
segment_size = "1MiB"
disk_timeout = "10s"
disks = ["a/0", "a/1", "a/2", "a/3", "a/4", "b/0", "b/1", "b/2", "b/3"]
zones = { a = ["a/*"], b = ["b/*"] }
END
frfs init pool.toml
frfs mount pool.toml mnt
cp big mnt/before
sync mnt
status '.tolerates_zones == 1 and ([.disks[].zone] | unique) == ["a", "b"]'

cut_off b
cp big mnt/meanwhile
sync mnt
status '.state != "healthy" and .tolerates_zones == 0'
serve b
until frfs status mnt >/dev/null; do sleep 0.2; done
status '.tolerates_zones == 1'
frfs unmount mnt

rm -r b/0
touch b/0
frfs repair pool.toml --json | jq -e '.bytes_decoded == 0 and .bytes_written > 0 and all(.helpers[]; test("/b/"))'
rm b/0
for host in a b; do
    frfs extract --to "out-$host" "remote-$host"/*
    cmp big "out-$host/before"
    cmp big "out-$host/meanwhile"
done
