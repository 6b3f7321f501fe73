#!/usr/bin/env bash
# Makes an archive of a pool whose catalog release 0.2.0 has damaged, with no fault injected: it
# could discard pages that redb wrote from a reader's thread. The release's `check` cannot read some
# rows of the pool, and others have vanished. Run it as root; it takes many attempts.
#
# The race needs a catalog that is larger than redb's cache. To keep the archive small, the pool is
# written by RACING_BINARY, an optimised copy of the release in which only two constants are lowered:
# CACHE_BYTES in src/catalog/database.rs to 256 << 10, and MAX_DIRTY_PAGES in
# src/catalog/mirror/draft.rs to 16. TWILLFS_BINARY, the release itself, judges the damage.
#
# Beside the backends d0 to d4 is `files`, which says how each file of race.py read on a read-only
# mount of the release.
set -euo pipefail
here=$(realpath "$(dirname "${BASH_SOURCE[0]}")")
racing=$(realpath -e "${RACING_BINARY:?must name the copy with the lowered constants}")
# shellcheck source=tests/data/pools/scratch.sh
source "$here/scratch.sh"

# with_mount BINARY OPTIONS COMMAND...: fails if the pool does not mount. The daemon may panic.
with_mount() {
    timeout --signal=KILL 120 "$1" mount -f -o "$2" d? "$mnt" &>>"$scratch/log" &
    local daemon=$! status=0
    until findmnt --mountpoint "$mnt" >/dev/null; do
        kill -0 $daemon 2>/dev/null || return 1
        sleep 0.1
    done
    "${@:3}" || status=$?
    "$twillfs" unmount "$mnt" &>>"$scratch/log" || umount -lq "$mnt" || true
    wait $daemon || true
    return $status
}

mkdir -p "$scratch"/pool/d{0..4}
cd "$scratch/pool"
trap 'umount -lq "$mnt" "$scratch"/pool/d? || true; clean_up' EXIT
# On small disks there are many checkpoints, and each is a chance for the race.
for disk in d?; do mount -t tmpfs -o size=64M tmpfs "$disk"; done
for attempt in {1..100}; do
    rm -rf d?/*
    "$twillfs" create --element-size 4k d{0..4} >/dev/null
    with_mount "$racing" cache=4M,commit=0.1 python3 "$here/race.py" write "$mnt"
    if ! "$twillfs" check d? &>>"$scratch/log"; then
        with_mount "$twillfs" ro python3 "$here/race.py" list "$mnt" >files
        pack "$output"
        exit
    fi
    echo "attempt $attempt left no damage"
done
fail "the race caused no damage; run this again"
