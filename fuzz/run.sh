#!/usr/bin/env bash
# Fuzzes the named targets, or all, one after the other for $1 seconds in all. It stops at the first fault.
set -euo pipefail
cd "$(dirname "$0")"

die() { echo "fuzz: $*" >&2; exit 2; }

seconds=${1:-}
[[ $seconds =~ ^[1-9][0-9]*$ ]] || die "the time is '$seconds'; give a whole number of seconds"
shift
known=(fuzz_targets/*.rs)
known=("${known[@]##*/}")
known=("${known[@]%.rs}")
[ $# -gt 0 ] || set -- "${known[@]}"
for name; do
    [ -f "fuzz_targets/$name.rs" ] || die "there is no target '$name'; the targets are: ${known[*]}"
done

# The crates that are fuzzed have the versions that the program is built with.
cp ../Cargo.lock Cargo.lock
# Naming the host as the target keeps the coverage flags away from build scripts.
host=$(rustc --print host-tuple)
coverage=(-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares})
RUSTFLAGS="--cfg fuzzing ${coverage[*]}" cargo build --target "$host" --target-dir target "${@/#/--bin=}"

# Puts the samples of target $1 into the folder $2.
seed() {
    case $1 in
    config)
        cp ../conf/*.yaml seeds/config/* "$2"
        iconv -f UTF-8 -t UTF-16 ../conf/null.yaml >"$2/utf16.yaml"
        ;;
    trace)
        cp seeds/trace/* "$2"
        iconv -f UTF-8 -t UTF-16 seeds/trace/msr.csv >"$2/utf16.csv"
        gzip --no-name <seeds/trace/spc.csv >"$2/spc.csv.gz"
        zstd --quiet --no-check <seeds/trace/version2.iolog >"$2/version2.iolog.zst"
        ;;
    format)
        # The target adds each magic number and checksum itself, so a sample is only a block's body.
        head -c 4096 /dev/zero >"$2/zeros"
        ;;
    load)
        # A sample is the number of an image, and one edit of 14 bytes in a kind of block.
        for image in 0 1 2 3 4 5; do
            for part in 0 1 4 6 7; do
                { printf '%b' "\\0$image\\0$part"; head -c 13 /dev/zero; } >"$2/image$image-part$part"
            done
        done
        ;;
    esac
}

for name; do
    mkdir -p "corpus/$name" "artifacts/$name"
    seed "$name" "corpus/$name"
    flags=(-max_total_time=$(((seconds + $# - 1) / $#)) -max_len=16384 -timeout=10 -rss_limit_mb=512)
    # A load is slow, so its inputs have several edits from the start, and no more than the 16 that count.
    [ "$name" != load ] || flags+=(-len_control=0 -max_len=225)
    [ ! -f "$name.dict" ] || flags+=("-dict=$name.dict")
    "target/$host/debug/$name" "${flags[@]}" -print_final_stats=1 \
        -artifact_prefix="$PWD/artifacts/$name/" "corpus/$name"
done
