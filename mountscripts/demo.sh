#!/usr/bin/env bash
# Shows twillfs at work in a scratch directory. `demo.sh --help` says how.
set -euo pipefail
# The disks that fail here are no news for root.
export TWILLFS_MAIL=off

scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
keep=false
source_dir=
scratch=

usage() {
    cat <<'END'
usage: demo.sh [--keep] [DIR]

Builds twillfs, makes a pool of four backends with one parity under $TMPDIR, and copies DIR
into it (by default /usr/include). It deletes a file and brings it back from a snapshot. Then it
adds a fifth backend as a second parity while the pool is mounted, unplugs two backends, and
checks every file after a remount. DIR is only read.

  --keep   leave the pool mounted to play with

Set TWILLFS to the path of a twillfs binary to skip the build.
END
}

fail() {
    echo "demo.sh: $1" >&2
    exit 1
}

heading() {
    printf '\n== %s\n' "$1"
}

twillfs() {
    echo "\$ twillfs $*"
    "$TWILLFS" "$@"
}

parse_arguments() {
    local argument
    for argument; do
        if [[ $argument == --keep ]]; then
            keep=true
        elif [[ $argument == --help || $argument == -h ]]; then
            usage
            exit 0
        elif [[ $argument == -* || -n $source_dir ]]; then
            usage >&2
            exit 2
        else
            source_dir=$argument
        fi
    done
    source_dir=${source_dir:-/usr/include}
    [[ -d $source_dir ]] || fail "$source_dir is not a directory: name one with files to copy"
    source_dir=$(realpath -- "$source_dir")
    if [[ $(realpath -- "${TMPDIR:-/tmp}")/ == "${source_dir%/}"/* ]]; then
        fail "the pool would lie inside $source_dir: set TMPDIR to somewhere else"
    fi
}

require_fuse() {
    [[ -c /dev/fuse ]] ||
        fail "there is no /dev/fuse: run 'modprobe fuse', or start the container with --privileged"
    ((EUID == 0)) || command -v fusermount3 >/dev/null ||
        fail "fusermount3 was not found: install the fuse3 package, or run this as root"
}

build() {
    if [[ -z ${TWILLFS:-} ]]; then
        heading "Building twillfs"
        command -v cargo >/dev/null || fail "cargo was not found: install Rust from https://rustup.rs"
        cargo build --release --locked --manifest-path "$scripts/../Cargo.toml" \
            --target-dir "$scripts/../target"
        TWILLFS=$scripts/../target/release/twillfs
    fi
    [[ -x $TWILLFS ]] || fail "TWILLFS is '$TWILLFS', which is not the path of a program"
    TWILLFS=$(realpath -- "$TWILLFS")
}

clean_up() {
    # A second Ctrl-C must not leave the job half done.
    trap '' INT TERM HUP PIPE
    cd /
    if findmnt --mountpoint "$scratch/mnt" >/dev/null && ! "$TWILLFS" unmount "$scratch/mnt" >/dev/null; then
        if ((EUID == 0)); then umount -l "$scratch/mnt"; else fusermount3 -uz "$scratch/mnt"; fi
    fi
    rm -rf --one-file-system "$scratch"
}

make_scratch() {
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 141' PIPE
    trap 'exit 143' TERM
    scratch=$(realpath -- "$(mktemp --directory --tmpdir twillfs-demo.XXXXXX)")
    trap clean_up EXIT
    cd "$scratch"
    mkdir mnt
}

# Prints the SHA-256 of each file under a directory.
checksums() {
    (cd "$1" && find . -type f -print0 | LC_ALL=C sort -z | xargs -0r sha256sum)
}

# Shows the status, which must end with the given exit code.
show_status() {
    local code=0
    twillfs status mnt || code=$?
    ((code == $1)) || fail "status ended with exit code $code, not $1"
}

copy_files_in() {
    heading "Four directories stand in for four disks. With one parity, any one may fail."
    twillfs create --parity 1 disk1 disk2 disk3 disk4
    twillfs mount disk1 disk2 disk3 disk4 mnt

    heading "Copying $source_dir into the pool"
    checksums "$source_dir" >expected || fail "cannot read all of $source_dir: name another directory"
    cp -R --preserve=timestamps "$source_dir" mnt/files
    sync mnt
    echo "Copied $(wc -l <expected) files, $(du -sh --apparent-size mnt/files | cut -f1)."
    show_status 0
}

bring_a_file_back() {
    local file
    IFS= read -rd '' file < <(cd mnt && find files -type f -print0) || return 0
    heading "A snapshot is taken, a file is deleted by mistake, and the snapshot gives it back."
    twillfs snapshot create mnt --name before
    chmod u+w -- "mnt/${file%/*}"
    rm --force --verbose -- "mnt/$file"
    twillfs snapshot diff mnt --from before
    cp --archive --verbose -- "mnt/.twillfs/snapshots/before/$file" "mnt/$file"
}

add_parity() {
    heading "A fifth disk becomes a second parity, while the pool stays mounted."
    twillfs add mnt --backend disk5 --wait
    show_status 0
}

unplug_two() {
    heading "Two disks are unplugged."
    "$scripts/unplug.sh" disk1
    "$scripts/unplug.sh" disk3
    # The pool looks at its backends once a second.
    sleep 2
    show_status 3
}

verify_cold() {
    heading "Remounting, so that nothing comes from a cache, and reading every file back"
    twillfs unmount mnt
    twillfs mount disk2 disk4 disk5 mnt
    checksums mnt/files | diff expected - || fail "the files that came back differ from $source_dir"
    echo "All $(wc -l <expected) files are identical, read from three disks of five."
}

hand_over() {
    trap - EXIT
    heading "The pool is still mounted at $scratch/mnt"
    printf 'Plug a disk back in:  %q %q\n' "$scripts/replug.sh" "$scratch/disk1"
    printf 'Look at the pool:     %q status %q\n' "$TWILLFS" "$scratch/mnt"
    printf 'Clean up:             %q unmount %q && rm -r %q\n' "$TWILLFS" "$scratch/mnt" "$scratch"
}

parse_arguments "$@"
require_fuse
build
make_scratch
copy_files_in
bring_a_file_back
add_parity
unplug_two
verify_cold
if $keep; then hand_over; fi
