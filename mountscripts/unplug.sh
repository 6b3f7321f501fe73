#!/usr/bin/env bash
# Takes a backend away from its pool, as pulling its cable would. replug.sh brings it back.
set -euo pipefail

fail() {
    echo "unplug.sh: $1" >&2
    exit 1
}

if (($# != 1)) || [[ $1 == -* ]]; then
    echo "usage: unplug.sh BACKEND_DIR" >&2
    exit 2
fi
backend=$(realpath --canonicalize-missing --no-symlinks -- "$1")
labels=("$backend"/label*)

[[ ! -e $backend.unplugged ]] || fail "$backend.unplugged exists: run replug.sh first"
[[ -e ${labels[0]} ]] || fail "$backend holds no label: name one of the directories in 'twillfs status'"
! mountpoint -q "$backend" || fail "$backend is a mount point: unplug it with 'umount -l'"
mv --no-target-directory "$backend" "$backend.unplugged"
echo "Unplugged $backend"
