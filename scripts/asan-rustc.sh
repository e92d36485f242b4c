#!/usr/bin/env bash
# Cargo's wrapper of the compiler for asan.sh: adds AddressSanitizer to each crate of the workspace.
set -euo pipefail

# A build script is no part of the programs, and Cargo's own questions name no crate.
if [[ ${CARGO_CRATE_NAME:-build_script_} == build_script_* ]]; then
    exec "$@"
fi
# Stable Rust ships the sanitizer's runtime, but takes its flag only with RUSTC_BOOTSTRAP.
RUSTC_BOOTSTRAP=1 exec "$@" -Zsanitizer=address -Cforce-frame-pointers=yes -Copt-level=1
