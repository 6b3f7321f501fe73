# shellcheck shell=bash
# Keeps compiled dependencies from one run to the next. Source this after tests/install.sh.
# Nothing of twillfs is kept, so every checkout is built from its own source.

kept=${tools:?}/dependencies
version=$({ rustc -vV && cat Cargo.toml Cargo.lock fuzz/Cargo.toml; } | sha256sum | cut -c 1-16)

# Gives a fresh checkout what an earlier run has compiled.
restore_dependencies() {
    [[ -d $kept/$version && ! -e target && ! -e fuzz/target ]] || return 0
    mkdir target fuzz/target
    cp --archive "$kept/$version/twillfs/debug" target/
    cp --archive "$kept/$version/fuzz/debug" fuzz/target/
}

keep_dependencies() {
    [[ ! -d $kept/$version ]] || return 0
    rm -rf "$kept"
    mkdir -p "$kept/new/twillfs" "$kept/new/fuzz"
    cp --archive target/debug "$kept/new/twillfs/"
    cp --archive fuzz/target/debug "$kept/new/fuzz/"
    CARGO_TARGET_DIR=$kept/new/twillfs cargo clean --quiet --package twillfs
    CARGO_TARGET_DIR=$kept/new/fuzz cargo clean --quiet --manifest-path fuzz/Cargo.toml \
        --package twillfs --package twillfs-fuzz
    mv "$kept/new" "$kept/$version"
}
