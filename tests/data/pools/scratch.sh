# shellcheck shell=bash
# What the scripts that make stored pools share. Source it with the arguments BINARY and OUTPUT.

if (($# != 2)); then
    echo "usage: ${0##*/} TWILLFS_BINARY NEW_OUTPUT" >&2
    exit 2
fi
twillfs=$(realpath -e "$1")
output=$(realpath "$2")
export LC_ALL=C
umask 022

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

[[ ! -e $output ]] || fail "$output exists, and an archive never changes: choose a new name"

scratch=$(mktemp --directory --tmpdir twillfs-pools.XXXXXX)
mnt=$scratch/mnt
clean_up() {
    if findmnt --mountpoint "$mnt" >/dev/null; then umount -l "$mnt"; fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
mkdir "$mnt"

# status_is JQ_CONDITION POOL...
status_is() {
    { "$twillfs" status --json "${@:2}" || (($? == 3)); } | jq --exit-status "$1" >/dev/null
}

# pack ARCHIVE: everything in the current directory. The reserve files hold megabytes of noise that
# is never read, so they are stored as zeros of the same length.
pack() {
    find . -path '*/catalog/reserve.*' -exec shred --exact --iterations=0 --zero {} +
    tar --create --format=posix --numeric-owner --sort=name --sparse \
        --xattrs --xattrs-include='*' -- * | xz -9 >"$1"
}
