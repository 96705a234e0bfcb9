#!/usr/bin/env bash
# usage: unshare -m bash alone.sh COMMAND...
# A new mount namespace has a copy of every mount, which would keep the pools and disks of other
# tests in use. This lets go of those copies, and then runs the command.
set -euo pipefail
while read -r point; do
    if [[ $point == "${PWD%/*}"/frfs-test-* && $point != "$PWD"/* ]]; then
        umount --internal-only --no-canonicalize --lazy --quiet "$point" || true
    fi
done <<<"$(cut -d' ' -f5 /proc/self/mountinfo | tac)"
exec "$@"
