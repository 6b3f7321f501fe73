#!/usr/bin/env bash
# Installs what the tests need, then runs them all. The mount tests need root, so this calls sudo.
#
# Arguments go to `cargo test`:    tests/run.sh --test mount unplug
# To run each test at full size:   TWILLFS_LONG=1 tests/run.sh
set -euo pipefail
# The disks that fail here are no news for root.
export TWILLFS_MAIL=off
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source tests/install.sh

if ! command -v cargo >/dev/null; then
    echo "cargo was not found: install Rust from https://rustup.rs" >&2
    exit 1
fi
if [[ ! -c /dev/fuse ]]; then
    echo "There is no /dev/fuse: run 'modprobe fuse', or start the container with --privileged" >&2
    exit 1
fi

install_packages acl attr bindfs btrfs-progs e2fsprogs exfat-fuse exfatprogs fuse3 gcc git jq libacl1-dev \
    libc6-dev libcap2-bin openssh-sftp-server rsync socat sqlite3 sshfs xfsprogs xz-utils \
    faketime iproute2 mergerfs samba-common-bin samba-vfs-modules smbclient strace
# These have Gluster's servers too. The package glusterfs-server would only add services.
install_packages glusterfs-cli glusterfs-client
install_program smbd samba
install_program promtool prometheus
install_crate pjdfstest 0.2.2 0
install_crate fsx 0.3.2 3

# The mount tests mostly wait, so more of them than there are cores can run at once.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-4}
options=(--locked --no-fail-fast)
if ((EUID != 0)); then
    # Only the test programs run as root; the build does not.
    runner="['sudo', '--preserve-env', 'env', 'PATH=$PATH:/usr/sbin:/sbin']"
    options+=(--config "target.'cfg(unix)'.runner = $runner")
fi
exec cargo test "${options[@]}" "$@"
