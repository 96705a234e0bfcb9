#!/usr/bin/env bash
# Builds a Debian package, and prints its path.
# usage: deb.sh [OUTPUT_DIR]     By default target/. FRFS names a binary that is already built.
set -euo pipefail
umask 022
repo=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${FRFS:-}" ]; then
    cargo build --quiet --locked --release --manifest-path "$repo/Cargo.toml"
    FRFS=$repo/target/release/frfs
fi
version=$("$FRFS" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
package=$(realpath "${1:-$repo/target}")/frfs_${version}_$architecture.deb

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
install -Ds "$FRFS" "$root/usr/bin/frfs"
install -Dt "$root/usr/sbin" "$repo/scripts/package/umount.fuse.frfs"
ln -s umount.fuse.frfs "$root/usr/sbin/umount.fuseblk.frfs"
install -Dm644 "$repo/scripts/package/logrotate" "$root/etc/logrotate.d/frfs"
install -Dm644 -t "$root/usr/lib/systemd/system" "$repo"/scripts/package/frfs*
install -Dm644 -t "$root/usr/share/doc/frfs" "$repo/README.md" "$repo"/LICENSE-*
install -Dm644 -t "$root/usr/share/doc/frfs/docs" "$repo"/docs/*
install -Dm644 -t "$root/usr/share/doc/frfs/config" "$repo"/config/*.toml
install -Dm644 "$repo/LICENSE-MIT" "$root/usr/share/doc/frfs/copyright"
install -d "$root/etc/frfs" "$root/DEBIAN"
echo /etc/logrotate.d/frfs >"$root/DEBIAN/conffiles"
"$FRFS" manuals "$root/usr/share"
gzip -9n "$root"/usr/share/man/man1/*

# dpkg-shlibdeps works only beside a source package's control file.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/frfs 2>/dev/null | cut -d= -f2-)
cat >"$root/DEBIAN/control" <<CONTROL
Package: frfs
Version: $version
Architecture: $architecture
Maintainer: The frfs developers
Installed-Size: $(du -sk "$root" | cut -f1)
Depends: fuse3, $libraries
Section: otherosfs
Priority: optional
Description: filesystem that pools disks and rebuilds a lost one by copying
 frfs is a FUSE filesystem that stripes files over several disks with a
 fractional repetition code. It keeps working when disks are lost, and
 rebuilds one by copying from a few of its neighbours.
CONTROL
dpkg-deb --build --root-owner-group "$root" "$package" >/dev/null
echo "$package"
