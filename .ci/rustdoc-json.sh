#!/usr/bin/env bash
# rustdoc, writing JSON. Were cargo to see RUSTC_BOOTSTRAP, it would build the dependencies anew.
RUSTC_BOOTSTRAP=1 exec rustdoc "$@" -Z unstable-options --output-format json \
    --cap-lints allow --document-hidden-items
