#!/usr/bin/env bash
# Brings back a backend that unplug.sh took away. A mounted pool takes it in by itself.
set -euo pipefail

fail() {
    echo "replug.sh: $1" >&2
    exit 1
}

if (($# != 1)) || [[ $1 == -* ]]; then
    echo "usage: replug.sh BACKEND_DIR" >&2
    exit 2
fi
backend=$(realpath --canonicalize-missing --no-symlinks -- "$1")
backend=${backend%.unplugged}

[[ -d $backend.unplugged ]] || fail "there is no $backend.unplugged: name a directory that unplug.sh took away"
[[ ! -e $backend ]] || fail "something else is at $backend now: move it away first"
mv --no-target-directory "$backend.unplugged" "$backend"
echo "Replugged $backend"
