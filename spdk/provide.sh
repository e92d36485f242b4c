#!/usr/bin/env bash
# Makes sure that an SPDK is at hand, and prints the folder that holds it.
#
# In order: $SPDK_DIR; an SPDK that pkg-config knows (prints nothing); the copy in the user's cache
# folder, which is built on first use. Debian has no SPDK package, but its signed `ceph` source
# package carries Ceph's fork of SPDK 26.01, with DPDK, ISA-L and OCF.
set -euo pipefail

readonly VERSION=26.01
readonly KNOWN_SHA256=190b4ca726717069b1d85b613aab99f9976a488129352a66a5ff41ada5d06730
readonly TREE_IN_TARBALL=src/nvmeof/gateway/spdk
readonly KEYRING=/usr/share/keyrings/debian-archive-keyring.gpg
here=$(cd "$(dirname "$0")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/zcache
tree=$cache/spdk-$VERSION
log=$cache/spdk-build.log

say() { echo "spdk: $*" >&2; }
die() { say "$*"; exit 1; }

# Runs a command into the log, and reports its progress every ten seconds.
step() {
    local title=$1 started=$SECONDS pid
    shift
    say "$title"
    "$@" >>"$log" 2>&1 &
    pid=$!
    while kill -0 "$pid" 2>/dev/null; do
        sleep 1
        if (((SECONDS - started) % 10 == 0)); then
            say "  $((SECONDS - started)) s: $(tail -n 1 "$log" | cut -c 1-90)"
        fi
    done
    wait "$pid" || { tail -n 30 "$log" >&2; die "$title failed; the whole log is $log"; }
}

# Fetches the source tarball through a private apt state, so the system's own is untouched.
download() {
    local work=$1 mirror suite
    # shellcheck disable=SC2016 # apt expands the field name, not the shell
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | head -n 1)
    [ -n "$mirror" ] || { echo "apt knows no Debian mirror: run 'apt-get update', or set SPDK_DIR"; return 1; }
    mkdir -p "$work/lists/partial" "$work/archives/partial" "$work/parts"
    local apt=(apt-get -o "Dir::Etc::SourceList=$work/sources.list" -o "Dir::Etc::SourceParts=$work/parts"
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
    for suite in forky sid; do
        echo "deb-src [signed-by=$KEYRING] $mirror $suite main" >"$work/sources.list"
        if "${apt[@]}" update && (cd "$work" && "${apt[@]}" source --download-only --tar-only ceph); then
            return 0
        fi
    done
    return 1
}

unpack() {
    local work=$1 tarball
    tarball=$(find "$work" -maxdepth 1 -name 'ceph_*.orig.tar.*' ! -name '*.asc' | head -n 1)
    if ! echo "$KNOWN_SHA256  $tarball" | sha256sum --check --status; then
        echo "$(basename "$tarball") is not the release that zcache was tested with; apt checked its signature"
    fi
    rm -rf "$tree"
    mkdir -p "$tree"
    tar -xf "$tarball" -C "$tree" --strip-components=5 --wildcards "*/$TREE_IN_TARBALL" ||
        { echo "Debian's ceph source no longer holds $TREE_IN_TARBALL: build SPDK $VERSION and set SPDK_DIR"; return 1; }
    grep -q "^$VERSION" "$tree/VERSION" ||
        { echo "Debian now carries SPDK $(cat "$tree/VERSION"): build SPDK $VERSION and set SPDK_DIR"; return 1; }
    # The fork logs to a component that only its RBD module registers, and that module is left out.
    local unregistered=$tree/lib/nvmf/subsystem_rbd_resrv.c
    if [ -f "$unregistered" ]; then
        echo 'SPDK_LOG_REGISTER_COMPONENT(reservation)' >>"$unregistered"
    fi
}

build() {
    "$here/../scripts/packages.sh" build-essential debian-archive-keyring xz-utils meson ninja-build nasm \
        autoconf automake libtool help2man pkg-config patchelf python3-pyelftools python3-jinja2 \
        python3-tabulate python3-yaml
    # SPDK's build needs the Python modules that Debian packages, so Debian's Python goes first.
    export PATH=/usr/bin:$PATH
    local work=$cache/download arch=()
    [ "$(uname -m)" != x86_64 ] || arch=(--target-arch=x86-64-v2)
    say "building SPDK $VERSION once, into $tree (about six minutes on two cores)"
    rm -rf "$work"
    : >"$log"
    step "downloading the source (250 MB)" download "$work"
    step "unpacking" unpack "$work"
    cd "$tree"
    step "configuring" ./configure --disable-tests --disable-unit-tests --without-nvme-cuse \
        --without-vhost --without-virtio --without-fsdev --with-ocf "${arch[@]}"
    step "compiling" make -j "$(nproc)"
    rm -rf "$work"
    touch "$tree/.complete"
}

if [ -n "${SPDK_DIR:-}" ]; then
    [ -d "$SPDK_DIR" ] || die "SPDK_DIR is '$SPDK_DIR', which is not a folder"
    echo "$SPDK_DIR"
    exit 0
fi
if pkg-config --exists spdk_bdev 2>/dev/null; then
    exit 0
fi
mkdir -p "$cache"
exec 9>"$cache/spdk.lock"
flock 9
[ -f "$tree/.complete" ] || build
echo "$tree"
