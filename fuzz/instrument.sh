#!/usr/bin/env bash
# A wrapper for rustc that adds coverage counters and assertions to twillfs alone. Counting in redb
# and in the hashes too would halve the fuzzer's speed, and lead it into code that is not ours.
set -euo pipefail

if [[ ${CARGO_PKG_NAME:-} == twillfs* ]]; then
    coverage=-Cllvm-args=-sanitizer-coverage
    exec "$@" --cfg fuzzing -A dead_code -Cdebug-assertions -Coverflow-checks \
        -Cpasses=sancov-module $coverage-level=3 $coverage-inline-8bit-counters $coverage-pc-table
fi
exec "$@"
