#!/bin/bash
# Runs the filesystem benchmarks, after installing the peers and building in release.
#
#   benches/run.sh compare    twillfs beside btrfs, RAID-Z2 and Gluster
#   benches/run.sh scale      twillfs at a million files and at 20 GiB
#   benches/run.sh spinning   twillfs beside btrfs, on a model of spinning disks
#   benches/run.sh snapshots  what snapshots cost, beside btrfs
#   benches/run.sh encoding   what compression and encryption cost and save
#   benches/run.sh endurance  two million files and sixteen clients on that model, then a check
#   benches/run.sh report     saved results as Markdown tables and a chart
#
# Each takes --help. With --binary, nothing is built.
set -euo pipefail
# The disks that fail here are no news for root.
export TWILLFS_MAIL=off

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
suite=(python3 -B "$repository/benches/suite")

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)

install() {
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian: make sure that the equivalents of ${missing[*]} are installed." >&2
        return 0
    fi
    "${as_root[@]}" apt-get update -qq
    # --no-remove: zfs-fuse conflicts with OpenZFS, which this machine may depend on.
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends --no-remove "${missing[@]}"
}

packages=(python3 fuse3)
targets=(--bin twillfs)
case "${1-}" in
    compare)
        packages+=(fio btrfs-progs zfs-fuse glusterfs-client postgresql)
        targets+=(--example empty-fuse)
        ;;
    scale) packages+=(fio) ;;
    snapshots) packages+=(fio btrfs-progs) ;;
    spinning)
        # The headers of libc6-dev are among the small files that it copies.
        packages+=(btrfs-progs e2fsprogs libc6-dev rsync)
        targets+=(--example spindles)
        ;;
    encoding)
        packages+=(fio btrfs-progs e2fsprogs gocryptfs)
        targets+=(--example spindles)
        ;;
    endurance)
        packages+=(e2fsprogs)
        targets+=(--example spindles)
        ;;
    *) exec "${suite[@]}" "$@" ;;
esac

build=true
for argument in "$@"; do
    case "$argument" in
        -h | --help) exec "${suite[@]}" "$@" ;;
        --binary | --binary=*) build=false ;;
    esac
done

install "${packages[@]}"
if $build; then
    cargo build --release --locked --manifest-path "$repository/Cargo.toml" \
        --target-dir "$repository/target" "${targets[@]}"
fi
# `encoding` copies the crates that cargo has unpacked for this user, who may not be root.
exec "${as_root[@]}" env CARGO_HOME="${CARGO_HOME:-$HOME/.cargo}" "${suite[@]}" "$@"
