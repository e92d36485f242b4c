#!/usr/bin/env bash
# Makes sure that an SPDK is at hand, and prints the folder that holds it.
#
# In order: $SPDK_DIR; an SPDK that pkg-config knows (prints nothing); the copy in the user's cache
# folder, which is built on first use. Debian has no SPDK package, but its signed `ceph` source
# package carries Ceph's fork of SPDK, with DPDK, ISA-L and OCF.
set -euo pipefail

# Newer suites come first, since older ones carry an SPDK that is too old.
readonly SUITES=(forky sid experimental trixie-backports trixie)
readonly KNOWN_SHA256=190b4ca726717069b1d85b613aab99f9976a488129352a66a5ff41ada5d06730
readonly TREE_IN_TARBALL=src/nvmeof/gateway/spdk
readonly FEATURES=(--without-nvme-cuse --without-fsdev --without-vhost --with-ocf --with-virtio --with-rdma)
readonly KEYRING=/usr/share/keyrings/debian-archive-keyring.gpg
here=$(cd "$(dirname "$0")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/zcache
mapfile -t versions <"$here/sys/versions"
own_build="build SPDK yourself, in one of the versions ${versions[*]}, and set SPDK_DIR to its folder; docs/embedding.md has the steps"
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

# The apt of Debian itself, and of some systems that derive from it, knows a Debian mirror.
debian_mirror() {
    command -v apt-get >/dev/null || return 0
    # shellcheck disable=SC2016 # apt expands the field name, not the shell
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# Fetches a suite's source tarball through a private apt state, so the system's own is untouched. One that an earlier
# suite has brought is not fetched again.
download() {
    local work=$1 suite=$2
    mkdir -p "$work/lists/partial" "$work/archives/partial" "$work/parts"
    local apt=(apt-get -o "Dir::Etc::SourceList=$work/sources.list" -o "Dir::Etc::SourceParts=$work/parts"
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
    echo "deb-src [signed-by=$KEYRING] $(debian_mirror) $suite main" >"$work/sources.list"
    "${apt[@]}" update && (cd "$work" && "${apt[@]}" source --download-only --tar-only ceph)
}

# Leaves the first SPDK of a supported version in $work/tree, and that version in $work/version.
find_source() {
    local work=$1 suite tarball version
    for suite in "${SUITES[@]}"; do
        download "$work" "$suite" || continue
        for tarball in "$work"/ceph_*.orig.tar.{gz,xz,bz2}; do
            [[ -s $tarball && ! -e $tarball.tried ]] || continue
            touch "$tarball.tried"
            rm -rf "$work/tree"
            mkdir "$work/tree"
            tar -xf "$tarball" -C "$work/tree" --strip-components=5 --wildcards "*/$TREE_IN_TARBALL" || true
            version=$(cut -d . -f 1,2 "$work/tree/VERSION") || version=none
            echo "$suite has $(basename "$tarball"), whose SPDK is $version"
            if grep -qxF "$version" "$here/sys/versions"; then
                echo "$KNOWN_SHA256  $tarball" | sha256sum --check --status ||
                    echo "zcache was not tested with this release of ceph; apt checked its signature"
                echo "$version" >"$work/version"
                return 0
            fi
        done
    done
    echo "No suite of Debian carries an SPDK that zcache supports: $own_build"
    return 1
}

# Ceph's fork may log to a component that only its RBD module registers, and that module is left out.
mend() {
    local user=lib/nvmf/subsystem_rbd_resrv.c
    if grep -qs 'LOG(reservation' "$user" && ! grep -rq 'SPDK_LOG_REGISTER_COMPONENT(reservation)' lib; then
        echo 'SPDK_LOG_REGISTER_COMPONENT(reservation)' >>"$user"
    fi
}

build() {
    "$here/../scripts/packages.sh" build-essential debian-archive-keyring xz-utils meson ninja-build nasm \
        autoconf automake libtool help2man pkg-config patchelf python3-pyelftools python3-jinja2 \
        python3-tabulate python3-yaml
    [ -n "$(debian_mirror)" ] ||
        die "SPDK comes from Debian's archive, and apt knows no Debian mirror. On Debian, run 'apt-get update'. On another distribution, $own_build"
    # SPDK's build needs the Python modules that Debian packages, so Debian's Python goes first.
    export PATH=/usr/bin:$PATH
    local work=$cache/download arch=() tree
    [ "$(uname -m)" != x86_64 ] || arch=(--target-arch=x86-64-v2)
    say "building SPDK once, in $cache (about six minutes on two cores)"
    rm -rf "$work"
    : >"$log"
    step "downloading and unpacking the source (250 MB)" find_source "$work"
    tree=$cache/spdk-$(cat "$work/version")
    rm -rf "$tree"
    mv "$work/tree" "$tree"
    cd "$tree"
    mend
    step "configuring" ./configure --disable-tests --disable-unit-tests "${FEATURES[@]}" "${arch[@]}"
    step "compiling" make -j "$(nproc)"
    rm -rf "$work"
    echo "${FEATURES[*]}" >"$tree/.complete"
}

# A copy that was built with other features is built again.
provided() {
    local version
    for version in "${versions[@]}"; do
        if grep -qsxF -- "${FEATURES[*]}" "$cache/spdk-$version/.complete"; then
            echo "$cache/spdk-$version"
            return 0
        fi
    done
    return 1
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
if ! provided; then
    build
    provided
fi
