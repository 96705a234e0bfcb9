#!/usr/bin/env bash
# In a mount namespace of its own, makes a throwaway copy of this machine with twelve drives,
# installs the package in the current directory there, and runs page.sh.
set -euo pipefail
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
loops=()
clean_up() {
    if mountpoint -q /srv/pool; then umount -il /srv/pool; fi
    # A device that is still mounted goes with the namespace.
    for loop in "${loops[@]}"; do losetup -d "$loop"; done
    umount -R /dev/disk
    rmdir --ignore-fail-on-non-empty /dev/disk
}
trap clean_up EXIT

mkdir layers
mount -t tmpfs none layers
for dir in usr etc var; do
    mkdir layers/$dir{,.work}
    mount -t overlay none "/$dir" -o "lowerdir=/$dir,upperdir=$PWD/layers/$dir,workdir=$PWD/layers/$dir.work"
done
for dir in mnt srv run; do mount -t tmpfs none "/$dir"; done
: >/etc/fstab

# The labels are looked up here first, so that no drive of the real machine can answer to them.
mkdir layers/by-label
for i in $(seq 12); do
    truncate -s 320M "drive$i"
    if ((i % 2)); then mkfs.ext4 -qL "disk$i" "drive$i"; else mkfs.xfs -qL "disk$i" "drive$i"; fi
    loops+=("$(losetup --find --show "drive$i")")
    ln -s "${loops[-1]}" "layers/by-label/disk$i"
done
mkdir -p /dev/disk
mount -t tmpfs none /dev/disk
mount --mkdir --bind layers/by-label /dev/disk/by-label
echo EVALUATE=udev >/etc/blkid.conf

dpkg --no-triggers -i frfs_*.deb
zgrep -q 'dry.-run' /usr/share/man/man1/frfs-reshape.1.gz
bash -n /usr/share/bash-completion/completions/frfs.bash
complaints=$(systemd-analyze verify --man=no frfs@pool.service frfs-scrub@pool.{service,timer} 2>&1)
if grep frfs <<<"$complaints"; then exit 1; fi

bash -euo pipefail page.sh
mount -t fuse.frfs /etc/frfs/pool.toml /srv/pool -o _netdev,x-systemd.automount
diff -r /usr/include/linux /srv/pool/linux
# As systemd does it. By the time it returns, the daemon must have let go of the disks.
head -c 50M /dev/zero >/srv/pool/last
umount -c /srv/pool
flock -n /mnt/disk1/frfs true
