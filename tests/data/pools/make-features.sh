#!/usr/bin/env bash
# Makes a folder of archives for tests/mount/old_pools: pools that use the features of release 0.2.0,
# or that it left with work unfinished. Run it as root.
#
#   features-clean   Three parities on d0 to d6, and the metadata backend d7, so some backends have
#                    no catalog. `protected` has file flags, `copies` shares, and there is a schedule.
#   features-killed  The same, with its last snapshot and changes only in the intent log.
#   metadata         The metadata backends d4 to d6 alone hold the catalog. d7 is a spare.
#   overflow         Mounted after a crash on full disks, so some rows are in an overflow file.
#   rolling-back     A rollback to the snapshot `whole` was killed. Before it, `files` was deleted,
#                    and so were the files in `attributes`, whose `user.a` is their padded name.
#   importing        `import source --to imported --move` was killed. `original` is all of the source.
#   jobs             Paused, with d3 half replaced by d5, and a scrub and the deletion of the snapshot
#                    `doomed` queued.
#
# Beside the backends are `expected` and `inodes`, as in make-states.sh, and `first`, which is what
# the snapshot of that name has in `files`. Each backend was on a tmpfs of 64 MiB.
set -euo pipefail
# shellcheck source=tests/data/pools/scratch.sh
source "$(dirname "${BASH_SOURCE[0]}")/scratch.sh"
# shellcheck source=tests/data/pools/changes.sh
source "$(dirname "${BASH_SOURCE[0]}")/changes.sh"
trap 'umount -lq "$mnt" "$scratch"/*/d? || true; clean_up' EXIT

# The bits of the features that a label can require.
readonly FILE_FLAGS=1 PLACED_CATALOG=2 OVERFLOW=4 SHARES=8 SNAPSHOTS=16 THIRD_PARITY=32

# begin NAME DISKS CREATE_ARGUMENT...: leaves the pool mounted, with its last changes uncommitted.
begin() {
    local disk changes
    mkdir "$scratch/$1"
    cd "$scratch/$1"
    for disk in $(seq --format d%g 0 $(($2 - 1))); do
        mkdir "$disk"
        mount -t tmpfs -o size=64M tmpfs "$disk"
    done
    "$twillfs" create --element-size 4k "${@:3}" >/dev/null
    for changes in first_changes more_changes; do
        $changes expected
        "$twillfs" mount d0 "$mnt"
        $changes "$mnt/files"
        "$twillfs" unmount "$mnt"
    done
    "$twillfs" mount -o commit=300 d0 "$mnt"
    "$twillfs" snapshot create "$mnt" --name first >/dev/null
    cp -a "$mnt/.twillfs/snapshots/first/files" first
    second_changes expected
    second_changes "$mnt/files"
    list_inodes "$mnt" >inodes
}

kill_daemon() {
    sync "$mnt"
    kill -KILL "$("$twillfs" status --json "$mnt" | jq .pid)"
    "$twillfs" unmount "$mnt"
}

fill_disks() {
    local disk
    for disk in d?; do cat /dev/zero 2>/dev/null >"$disk/filler" || true; done
}

# finish FEATURE_BITS: packs the pool, whose labels must require those features.
finish() {
    local name=${PWD##*/} label bits=0
    for label in d0/label.?; do
        bits=$((bits | $(od --address-radix=n --skip-bytes=24 --read-bytes=8 --format=u8 "$label")))
    done
    (((bits & $1) == $1)) || fail "$name has the feature bits $bits, which lack some of $1"
    pack "$scratch/archives/$name.tar.xz"
    umount d?
}

# make_features clean|killed
make_features() {
    begin "features-$1" 8 --parity 3 d{0..6} --metadata d7
    mkdir -p "$mnt"/{copies,protected/directory}
    seq 100000 130000 >"$mnt/copies/original"
    sync "$mnt"
    cp "$mnt"/copies/{original,same}
    cp "$mnt"/copies/{original,edited}
    printf edited | dd of="$mnt/copies/edited" conv=notrunc status=none
    echo immutable >"$mnt/protected/immutable"
    echo append-only >"$mnt/protected/append-only"
    chattr +i "$mnt"/protected/{immutable,directory}
    chattr +a "$mnt/protected/append-only"
    "$twillfs" snapshot create "$mnt" --name second >/dev/null
    "$twillfs" snapshot schedule "$mnt" --daily 7 --monthly 3 >/dev/null
    status_is '.shared_bytes > 0 and any(.backends[]; .has_catalog | not)' "$mnt" ||
        fail "no bytes are shared, or every backend has a catalog"
    if [[ $1 == killed ]]; then kill_daemon; else "$twillfs" unmount "$mnt"; fi
    finish $((FILE_FLAGS | PLACED_CATALOG | SHARES | SNAPSHOTS | THIRD_PARITY))
}

make_metadata() {
    begin metadata 8 --parity 2 d{0..3} --metadata d4 --metadata d5 --metadata d6
    "$twillfs" add "$mnt" --backend d7 --as spare >/dev/null
    status_is 'all(.backends[]; .has_catalog == .metadata_only)' "$mnt" ||
        fail "the metadata backends do not hold the catalog alone"
    "$twillfs" unmount "$mnt"
    finish $PLACED_CATALOG
}

make_overflow() {
    begin overflow 5 d{0..4}
    kill_daemon
    fill_disks
    "$twillfs" mount d0 "$mnt"
    "$twillfs" unmount "$mnt"
    rm d?/filler
    compgen -G 'd0/catalog/overflow.?' >/dev/null || fail "there is no overflow file"
    finish $OVERFLOW
}

# restore DIRECTORY: makes the backends what they were when they were copied there.
restore() {
    rm -r d?/*
    cp -a "$1"/d? .
}

# On full disks a mount cannot finish a rollback, and so shows that there is one.
is_rolling_back() {
    local status=0
    rm -rf ../killed
    mkdir ../killed
    cp -a d? ../killed
    fill_disks
    "$twillfs" mount d0 "$mnt"
    status_is .rollback_waiting "$mnt" || status=$?
    "$twillfs" unmount "$mnt"
    restore ../killed
    return $status
}

make_rolling_back() {
    local name syncs
    begin rolling-back 5 d{0..4}
    mkdir "$mnt/attributes" ../before
    for name in {1..60}; do
        touch "$mnt/attributes/$name"
        setfattr -n user.a -v "$(printf %30000s "$name")" "$mnt/attributes/$name"
    done
    "$twillfs" snapshot create "$mnt" --name whole >/dev/null
    rm -r "$mnt"/{files,attributes}
    echo later >"$mnt/later"
    "$twillfs" unmount "$mnt"
    cp -a d? ../before
    for syncs in {1..100}; do
        strace -f -o /dev/null -e trace=fdatasync -e inject=fdatasync:signal=KILL:when="$syncs" \
            "$twillfs" snapshot rollback d? --name whole && break
        if is_rolling_back; then
            finish $SNAPSHOTS
            return
        fi
        restore ../before
    done
    fail "no kill left the rollback unfinished"
}

make_importing() {
    begin importing 5 d{0..4}
    first_changes source
    more_changes source
    second_changes source
    cp -a source original
    strace -f -o /dev/null -P "$PWD/source" -e trace=unlinkat -e inject=unlinkat:signal=KILL:when=4 \
        "$twillfs" import source --to "$mnt/imported" --move && fail "the import was not killed"
    status_is '.unfinished_imports == ["/imported"]' "$mnt" || fail "no import is unfinished"
    "$twillfs" unmount "$mnt"
    finish 0
}

make_jobs() {
    begin jobs 6 d{0..4}
    seq 50000 >"$mnt/doomed"
    "$twillfs" snapshot create "$mnt" --name doomed >/dev/null
    rm "$mnt/doomed"
    # At this rate the job rests for hours after its first step.
    "$twillfs" jobs "$mnt" limit 1 >/dev/null
    "$twillfs" replace "$mnt" --backend d3 --with d5 >/dev/null
    until status_is 'any(.jobs[]; .kind == "replace" and .done_bytes > 0)' "$mnt"; do
        ((SECONDS < 1200)) || fail "the replacement does not start"
        sleep 0.1
    done
    "$twillfs" jobs "$mnt" pause >/dev/null
    "$twillfs" scrub "$mnt" >/dev/null
    "$twillfs" snapshot delete "$mnt" --name doomed >/dev/null
    "$twillfs" unmount "$mnt"
    status_is '[.jobs[].kind] | sort == ["delete-snapshot", "replace", "scrub"]' d? ||
        fail "the jobs are not all unfinished"
    finish $SNAPSHOTS
}

mkdir "$scratch/archives"
make_features clean
make_features killed
make_metadata
make_overflow
make_rolling_back
make_importing
make_jobs
mv "$scratch/archives" "$output"
