#!/usr/bin/env bash
# Fails if a program written against the release's public API might no longer compile.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source tests/install.sh

release=f9a0600
work=$PWD/target/api

if ! git cat-file -e "$release^{commit}"; then
    echo "The release, commit $release, is not in this clone: run 'git fetch --unshallow'" >&2
    exit 1
fi
install_crate cargo-semver-checks 0.51.0 0

# Left to itself, cargo-semver-checks would compile the newest versions of all dependencies, twice.
# describe DIRECTORY TARGET_DIRECTORY JSON
describe() {
    RUSTDOC=$PWD/.ci/rustdoc-json.sh cargo doc --quiet --locked --lib --no-deps \
        --document-private-items --manifest-path "$1/Cargo.toml" --target-dir "$2"
    mv "$2/doc/twillfs.json" "$3"
}

mkdir -p "$work/$release"
# The release never changes, so one compiler describes it once.
released=$tools/api-$release-$(rustc --version | cut -d ' ' -f 2).json
if [[ ! -s $released ]]; then
    git archive "$release" | tar -xC "$work/$release"
    describe "$work/$release" "$work" "$released"
fi
# Clippy needs the same of the dependencies.
describe . target "$work/present.json"
# The release type is given so that raising the version number excuses nothing.
cargo-semver-checks semver-checks --release-type minor \
    --baseline-rustdoc "$released" --current-rustdoc "$work/present.json"
