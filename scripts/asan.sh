#!/usr/bin/env bash
# Builds the programs with AddressSanitizer into target/asan, and runs the command "$@" with
# ZCACHE_BIN_DIR naming them. It fails if any process wrote a report, whatever the command made of that.
set -euo pipefail
cd "$(dirname "$0")/.."

RUSTC_WORKSPACE_WRAPPER=$PWD/scripts/asan-rustc.sh cargo build --locked --target-dir target/asan
cargo build --locked --target-dir target/asan -p zcache-hdd

reports=$PWD/target/asan/reports
rm -rf "$reports"
mkdir "$reports"
export ZCACHE_BIN_DIR=$PWD/target/asan/debug
# The status differs from 1, which the tests take for an orderly refusal.
export ASAN_OPTIONS="log_path='$reports/asan':exitcode=99:${ASAN_OPTIONS:-}"

status=0
"$@" || status=$?
if [ -n "$(ls "$reports")" ]; then
    tail --verbose --lines=+1 "$reports"/* >&2
    echo "AddressSanitizer's reports are in $reports" >&2
    exit 1
fi
exit "$status"
