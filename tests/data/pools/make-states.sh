#!/usr/bin/env bash
# Makes a folder of archives for tests/mount/old_pools: a small pool of each code in each state that a
# release can leave it in. Run it as root for each release, and keep the older folders.
#
#   clean      Unmounted.
#   killed     The daemon was killed with synced bytes in inline writes, which no column has.
#   behind     d1 missed the second half of the changes, and has not been mounted since.
#   promoting  The job that adds the second parity is paused, with one old segment done.
#
# Beside the backends are `expected`, which got the same changes on an ordinary filesystem, and
# `inodes`, with the numbers and times that the release showed.
set -euo pipefail
# shellcheck source=tests/data/pools/scratch.sh
source "$(dirname "${BASH_SOURCE[0]}")/scratch.sh"
# shellcheck source=tests/data/pools/changes.sh
source "$(dirname "${BASH_SOURCE[0]}")/changes.sh"

# make_pool NAME STATE BACKENDS CREATE_OPTION...
make_pool() {
    local name=$1-$2 state=$2 backends changes
    mkdir "$scratch/$name"
    cd "$scratch/$name"
    mapfile -t backends < <(seq --format d%g 0 $(($3 - 1)))
    "$twillfs" create "${@:4}" "${backends[@]}" >/dev/null
    for changes in first_changes more_changes; do
        $changes expected
        "$twillfs" mount d0 "$mnt"
        $changes "$mnt/files"
        "$twillfs" unmount "$mnt"
    done

    if [[ $state == behind ]]; then mv d1 away; fi
    "$twillfs" mount -o commit=300 d0 "$mnt"
    if [[ $state == promoting ]]; then start_promotion; fi
    second_changes expected
    second_changes "$mnt/files"
    sync "$mnt"
    list_inodes "$mnt" >inodes
    if [[ $state == killed ]]; then
        kill -KILL "$("$twillfs" status --json "$mnt" | jq .pid)"
    fi
    "$twillfs" unmount "$mnt"
    if [[ $state == behind ]]; then mv away d1; fi

    "is_$state" || fail "$name is not in the state that its name claims"
    pack "$scratch/archives/$name.tar.xz"
}

start_promotion() {
    # At this rate the job rests for hours after its first segment.
    "$twillfs" jobs "$mnt" limit 1 >/dev/null
    "$twillfs" add "$mnt" --backend d4 >/dev/null
    until status_is 'any(.jobs[]; .kind == "promote" and .done_bytes > 0)' "$mnt"; do
        ((SECONDS < 600)) || fail "the promotion does not start"
        sleep 0.1
    done
    "$twillfs" jobs "$mnt" pause >/dev/null
}

is_clean() {
    status_is '.state == "healthy" and .jobs == []' d? && grep -rqF "$last_synced" d?/segments
}

is_killed() {
    local pages
    for pages in d?/catalog/pages; do
        grep -qF "$last_synced" "${pages%/*}"/log.? || return
    done
    ! grep -rqF "$last_synced" d?/segments d?/catalog/pages
}

is_behind() {
    status_is '[.backends[] | select(.state != "online") | .path[-2:]] == ["d1"]' d? &&
        [[ $(segments d1) == 2 && $(segments d0) == 3 ]]
}

# Of three segments, one was promoted, one was born with two parities, and one still has one.
is_promoting() {
    status_is '.parity == 2 and .survives == 1 and .paused and [.jobs[].kind] == ["promote"]' d? &&
        [[ $(segments d4) == 2 && $(segments d0) == 3 ]]
}

# segments BACKEND: how many it has a column of.
segments() {
    find "$1/segments" -type f | wc -l
}

mkdir "$scratch/archives"
for state in clean killed behind; do
    make_pool code56 $state 5 --element-size 4k
    make_pool short $state 5 --element-size 4k --code short
    make_pool pcode $state 6 --element-size 4k --code pcode
    make_pool rdp $state 6 --element-size 4k --code rdp
done
make_pool code56 promoting 4 --element-size 4k --parity 1
make_pool single killed 4
mv "$scratch/archives" "$output"
