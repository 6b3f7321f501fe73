#!/usr/bin/env bash
# Installs the last commit in each of the three ways, and puts each install to work outside the
# checkout. It takes several release builds, so CI does not run it. It needs root.
#
# The package and fstab are tried in a private mount namespace, on overlays of /etc, /usr and /var,
# so nothing stays installed.
set -euo pipefail

self=$(realpath -- "${BASH_SOURCE[0]}")
top=$(dirname "$(dirname "$self")")
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$top/target}
# The pools here lose backends on purpose.
export TWILLFS_MAIL=off

heading() {
    printf '\n== %s\n' "$*"
}

# detach_pools_under PREFIX. It is no error if there are none.
detach_pools_under() {
    local mount_point
    while read -r mount_point; do
        [[ $mount_point != "$1"* ]] || umount -lci "$mount_point"
    done < <(findmnt --list --noheadings --output TARGET --types fuse.twillfs,fuseblk.twillfs)
}

# Makes a pool, fills it, adds a second parity, loses two backends, and reads everything back.
try_main_job() {
    local twillfs=$1
    cd "$(mktemp --directory --tmpdir="$scratch")"
    mkdir mnt
    "$twillfs" create a b c d
    "$twillfs" mount a b c d mnt
    cp -a /usr/include/linux mnt/
    "$twillfs" add mnt --backend e --wait
    "$twillfs" unmount mnt
    rm -r a d
    "$twillfs" mount b mnt
    diff -r /usr/include/linux mnt/linux
    "$twillfs" unmount mnt
}

check_git_install() {
    heading "cargo install from a git URL"
    cargo install --locked --root "$scratch/from-git" --git "file://$scratch/repository" twillfs
    try_main_job "$scratch/from-git/bin/twillfs"
}

check_crate_install() {
    heading "cargo install from the packaged crate"
    cargo package --locked --no-verify --manifest-path "$scratch/repository/Cargo.toml"
    local crate
    crate=twillfs-$(cargo pkgid --manifest-path "$scratch/repository/Cargo.toml" | sed 's/.*[@#]//')
    tar -x -C "$scratch" -f "$CARGO_TARGET_DIR/package/$crate.crate"
    cargo install --locked --root "$scratch/from-crate" --path "$scratch/$crate"
    try_main_job "$scratch/from-crate/bin/twillfs"
}

check_package() {
    heading "The Debian package"
    local package
    package=$("$scratch/repository/packaging/build-deb.sh" "$scratch")
    unshare --mount --propagation private "$self" --in-namespace "$scratch" "$package"
}

overlay_system() {
    # The namespace starts with copies of all mounts, which would keep others' pools from closing.
    detach_pools_under /
    mkdir "$scratch/layers"
    mount -t tmpfs tmpfs "$scratch/layers"
    local directory layer
    for directory in /etc /usr /var /sbin; do
        [[ ! -L $directory ]] || continue
        layer=$scratch/layers$directory
        mkdir -p "$layer/upper" "$layer/work"
        mount -t overlay -o "lowerdir=$directory,upperdir=$layer/upper,workdir=$layer/work" \
            overlay "$directory"
    done
}

try_package() {
    # Container images often tell dpkg to leave out manual pages.
    dpkg --path-include='/usr/share/*' --install "$1"
    try_main_job /usr/bin/twillfs

    heading "Manual pages, completions and units"
    local page warnings
    for page in /usr/share/man/man8/*twillfs*.8.gz; do
        warnings=$(MANWIDTH=100 man --warnings --local-file "$page" 2>&1 >/dev/null)
        [[ -z $warnings ]] || { echo "$page: $warnings" && false; }
    done
    man twillfs-mount | grep -F io_timeout=
    bash -c 'source /usr/share/bash-completion/completions/twillfs; complete -p twillfs'
    systemd-analyze verify /usr/share/doc/twillfs/examples/mnt-pool.mount \
        twillfs-shutdown@mnt-pool.service
    [[ -s /usr/share/doc/twillfs/examples/twillfs-dashboard.json ]]
    [[ -s /usr/share/doc/twillfs/examples/twillfs-alerts.yml ]]
}

try_fstab() {
    heading "mount -t twillfs, and fstab"
    cd "$(mktemp --directory --tmpdir="$scratch")"
    mkdir mnt
    twillfs create a b c
    local backends=$PWD/a:$PWD/b:$PWD/c
    mount -t twillfs -o cache=64M "$backends" mnt
    echo kept >mnt/file
    umount mnt
    # umount returns only when the locks are free.
    flock --nonblock a/lock true

    echo "pool=$backends $PWD/mnt twillfs allow_other,nofail,_netdev,x-systemd.after=/disks/a 0 0" >/etc/fstab
    mount --all
    mount --all
    findmnt --types fuseblk.twillfs "$PWD/mnt"
    grep kept mnt/file
    umount mnt
    mount "$PWD/mnt"
    twillfs status mnt
    umount mnt
    dpkg --purge twillfs
    [[ ! -L /sbin/mount.twillfs ]]
}

if [[ ${1:-} == --in-namespace ]]; then
    scratch=$2
    trap 'detach_pools_under "$scratch/"' EXIT
    export PATH=/usr/sbin:/usr/bin:/sbin:/bin
    overlay_system
    try_package "$3"
    try_fstab
    exit
fi

if ((EUID != 0)); then
    echo "check-installs.sh mounts filesystems, so run it as root" >&2
    exit 1
fi
scratch=$(realpath -- "$(mktemp --directory --tmpdir twillfs-installs.XXXXXX)")
trap 'detach_pools_under "$scratch/"; rm -rf --one-file-system "$scratch"' EXIT
git clone --quiet "$top" "$scratch/repository"
cd "$scratch"
check_git_install
check_crate_install
check_package
heading "All three installs work"
