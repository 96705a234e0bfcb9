#!/usr/bin/env bash
# In a network namespace of its own, puts disk d0 of pool.toml on sshfs, cuts the server off,
# goes on working, and restores it. The server speaks SFTP on loopback, with no ssh around it.
set -euo pipefail
serve() {
    setsid socat TCP-LISTEN:2222,bind=127.0.0.1,fork,reuseaddr EXEC:/usr/lib/openssh/sftp-server &
    server=$!
    until ss -Hltn | grep -q 2222; do sleep 0.1; done
}
cut_off() {
    kill -- "-$server"
    wait "$server" || true
}
clean_up() {
    if mountpoint -q mnt; then frfs unmount mnt; fi
    umount -l d0
    cut_off
}
state() { { frfs status mnt --json || true; } | jq -r '.disks[0].state'; }

ip link set lo up
mkdir remote d0
serve
trap clean_up EXIT
sshfs -o directport=2222,reconnect "127.0.0.1:$PWD/remote" d0
frfs init pool.toml
frfs mount pool.toml mnt
cp big mnt/before
frfs unmount mnt
find remote -size +1M -printf '%p %i %T@\n' >kept
frfs mount pool.toml mnt

cut_off
cp big mnt/meanwhile
sync mnt
cmp big mnt/before
[ "$(state)" = faulted ]

serve
until frfs status mnt >/dev/null; do sleep 0.2; done
frfs scrub mnt --json | jq -e '.errors_found == 0'
frfs unmount mnt
# What it had was not copied again, and with one other disk it now decodes everything.
find remote -size +1M -printf '%p %i %T@\n' | grep -Fxf kept | cmp - kept
test -s kept
frfs extract --to out remote d1
cmp big out/before
cmp big out/meanwhile
