#!/usr/bin/env bash
# Fuzzes the targets that are named, or all of them, for RUNS executions each (a million unless set).
# Inputs are kept in fuzz/corpus, and one that fails in fuzz/artifacts.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

cp ../Cargo.lock .
RUSTC_WRAPPER=$PWD/instrument.sh RUSTFLAGS=-Ctarget-cpu=native CXXFLAGS=-march=native \
    cargo build --quiet --release --target-dir target/instrumented

if (($# == 0)); then
    mapfile -t targets < <(basename --suffix .rs fuzz_targets/*.rs)
    set -- "${targets[@]}"
fi
TIMEFORMAT='%0U s of user time and %0S s of system time'
for target; do
    case $target in
        control | options) flags=("-dict=../src/fuzzing/$target.dict") ;;
        # Each input opens a pool. Rewarding longer loops would breed ever slower ones.
        pool) flags=(-len_control=0 -max_len=49 -use_counters=0 -entropic_scale_per_exec_time=1) ;;
        *) flags=(-len_control=0 -max_len=256) ;;
    esac
    mkdir -p "corpus/$target" artifacts
    echo "== $target"
    time "target/instrumented/release/$target" "corpus/$target" "-runs=${RUNS:-1000000}" \
        -timeout=60 "-artifact_prefix=artifacts/$target-" "${flags[@]}"
done
