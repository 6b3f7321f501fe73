#!/usr/bin/env bash
# Lints and builds the fuzz targets, and gives each one input. They are neither optimised nor
# instrumented, which keeps this quick: to fuzz, use run.sh.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"

# The targets get the versions that twillfs is built with, and there is one lock file to keep.
cp ../Cargo.lock .
cargo fmt --check
# With Clippy as the compiler, the dependencies are not gone through a second time. The targets
# use only a part of the simulated machine, so the rest is dead code.
RUSTC_WORKSPACE_WRAPPER=clippy-driver RUSTFLAGS='--cfg fuzzing -D warnings -A dead_code' \
    cargo build --quiet --target-dir target --config profile.dev.debug=false
for source in fuzz_targets/*.rs; do
    program=target/debug/$(basename "$source" .rs)
    if ! output=$("$program" -artifact_prefix=target/ "$source" 2>&1); then
        echo "$output" >&2
        exit 1
    fi
done
