#!/usr/bin/env bash
# Makes an archive of small pools, one for each code, for tests/mount/old_pools. Run it as root
# when the format changes, and keep the older archives: every later version must open them all.
#
# Each pool holds sealed segments and checkpointed rows from a clean unmount, then an unsealed
# segment and an intent log with inline writes from a killed daemon. Beside its backends is the tree it
# must show.
set -euo pipefail

if (($# != 2)); then
    echo "usage: make.sh TWILLFS_BINARY NEW_ARCHIVE.tar.xz" >&2
    exit 2
fi
twillfs=$(realpath -e "$1")
archive=$(realpath "$2")
if [[ -e $archive ]]; then
    echo "make.sh: $archive exists, and an archive never changes: choose a new name" >&2
    exit 1
fi

scratch=$(mktemp --directory --tmpdir twillfs-pools.XXXXXX)
mnt=$scratch/mnt
clean_up() {
    if findmnt --mountpoint "$mnt" >/dev/null; then umount -l "$mnt"; fi
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
mkdir "$mnt" "$scratch/pools"

# first_changes DIR
first_changes() (
    mkdir -p "$1/folder"
    cd "$1"
    seq 40000 >text
    sync text
    echo small >folder/small
    echo doomed >doomed
    echo bytes >$'not \xff UTF-8'
    echo end | dd of=sparse bs=1M seek=1 status=none
    touch empty
    ln text folder/link
    ln -s ../text folder/symlink
    mkfifo fifo
    mknod device c 1 3
    chown 1000:100 folder/small
    chmod 2750 folder
)

# second_changes DIR
second_changes() (
    cd "$1"
    seq 5000 | dd of=text bs=1000 seek=7 conv=notrunc status=none
    sync text
    seq 10000 20000 >late
    truncate -s 50000 late
    sync late
    echo carried >carried
    mv folder/small renamed
    rm doomed
    find . -exec touch --no-dereference --date '2001-02-03 04:05:06.123456789 UTC' {} +
)

# make_pool NAME BACKENDS CREATE_OPTIONS [BACKEND_TO_ADD]
make_pool() {
    local backends options
    mkdir "$scratch/pools/$1"
    cd "$scratch/pools/$1"
    mapfile -t backends < <(seq --format d%g 0 $(($2 - 1)))
    read -ra options <<<"$3"
    first_changes expected
    second_changes expected

    "$twillfs" create --element-size 4k "${options[@]}" "${backends[@]}" >/dev/null
    "$twillfs" mount d0 "$mnt"
    first_changes "$mnt/files"
    setfattr -n user.colour -v blue "$mnt/files/text"
    if (($# == 4)); then "$twillfs" add "$mnt" --backend "$4" --wait; fi
    "$twillfs" unmount "$mnt"

    "$twillfs" mount -o commit=300 d0 "$mnt"
    second_changes "$mnt/files"
    sync "$mnt"
    kill -KILL "$("$twillfs" status --json "$mnt" | grep -oP '"pid": *\K\d+')"
    umount -l "$mnt"
}

make_pool code56-single 4 "--parity 1 --layout right-asymmetric"
make_pool code56-promoted 4 "--parity 1" d4
make_pool code56-virtual 6 "--parity 2"
make_pool short 5 "--code short"
make_pool pcode 5 "--code pcode"
make_pool rdp 4 "--code rdp"

cd "$scratch/pools"
tar --create --format=posix --numeric-owner --sort=name -- * | xz -9 >"$archive"
