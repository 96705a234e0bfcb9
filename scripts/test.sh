#!/usr/bin/env bash
# Installs what the tests need, then runs the lints and all tests. Arguments go to `cargo test`.
# The tests mount filesystems, so they run as root, through sudo if need be.
set -euo pipefail
cd "$(dirname "$0")/.."

as_root=()
if [ "$(id -u)" != 0 ]; then
    as_root=(sudo env "PATH=$PATH")
    runner="CARGO_TARGET_$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z-' 'A-Z_')_RUNNER"
    export "$runner=sudo -E $PWD/target/with-path"
fi

# Waits up to ten minutes for another apt. Its own option for that does not cover every lock.
apt_get() {
    local said deadline=$((SECONDS + 600))
    until said=$("${as_root[@]}" env LC_ALL=C DEBIAN_FRONTEND=noninteractive apt-get -q "$@" 2>&1); do
        if [[ $said != *"Could not get lock"* ]] || ((SECONDS > deadline)); then
            echo "$said" >&2
            return 1
        fi
        echo "Waiting for another program to release apt's lock"
        sleep 5
    done
}

missing=()
for package in build-essential fuse3 fio rsync acl attr sqlite3 git jq shellcheck libacl1-dev qemu-user \
    e2fsprogs xfsprogs systemd sshfs openssh-sftp-server socat iproute2 python3-venv logrotate strace btrfs-progs; do
    dpkg-query -Wf '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
    echo "Installing the Debian packages that the tests need: ${missing[*]}"
    apt_get update
    apt_get install -y --no-install-recommends "${missing[@]}"
fi

export PATH="$PATH:$PWD/target/tools/bin"
for suite in pjdfstest fsx; do
    if ! command -v "$suite" >/dev/null; then
        echo "Installing the test suite $suite into target/tools"
        cargo install --quiet --locked --debug --root target/tools "$suite"
    fi
done

# sudo resets PATH, on which the tests look for the suites.
mkdir -p target
printf '#!/usr/bin/env bash\nPATH=%q exec "$@"\n' "$PATH" >target/with-path
chmod +x target/with-path

cargo fmt --check
cargo clippy --locked --all-targets -- -D warnings
shellcheck -x scripts/*.sh scripts/package/umount.* tests/data/*.sh .ci/run
scripts/lint-python.sh
# Most tests on a mount spend their time waiting.
RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 1))} cargo test --locked "$@"

# The codec must also work on a processor without AVX2.
if [ "$(uname -m)" = x86_64 ]; then
    CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="qemu-x86_64 -cpu Nehalem" cargo test --locked --lib codec::
fi
