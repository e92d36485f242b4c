#!/usr/bin/env bash
# Packs the zcache binary in the folder $1 into a Debian package in the folder $2.
set -euo pipefail
umask 022

binary=$(realpath "$1/zcache")
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/.."
scripts/packages.sh dpkg-dev binutils python3
spdk=$(spdk/provide.sh)
version=$("$binary" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/debian/zcache
share=$root/usr/share
doc=$share/doc/zcache

install -D --strip "$binary" "$root/usr/bin/zcache"
install -D scripts/rpc.py "$root/usr/bin/zcache-rpc"
install -D -m 644 -t "$share/zcache/python" bdev-zcache/python/*.py
install -D -m 644 -t "$share/zcache" packaging/alerts.yml packaging/dashboard.json
install -D -m 644 -t "$root/lib/systemd/system" packaging/*.service
install -D -m 644 -t "$root/lib/udev/rules.d" packaging/*.rules
install -D packaging/release-volumes.sh "$root/usr/libexec/zcache/release-volumes"
install -D -m 644 -t "$doc" README.md CREDITS.md
install -D -m 644 -t "$doc/examples" conf/*.yaml
cp -r docs "$doc/"
# Debian has no rpc.py, so the package carries the one of the SPDK that it was linked with.
if [ -f "$spdk/scripts/rpc.py" ]; then
    install -D -t "$share/zcache/spdk/scripts" "$spdk/scripts/rpc.py"
    (cd "$spdk" && find python/spdk/{__init__.py,version.py,cli,rpc} -name '*.py' \
        -exec install -D -m 644 {} "$share/zcache/spdk/{}" \;)
fi
python3 packaging/notices.py "$spdk" >"$doc/copyright"

mkdir -p "$root"/{DEBIAN,etc/zcache} "$share"/{man/man1,bash-completion/completions} \
    "$share"/{zsh/vendor-completions,fish/vendor_completions.d}
sed 's|~/.local/state/zcache|/var/lib/zcache|' conf/demo.yaml >"$root/etc/zcache/zcache.yaml"
"$binary" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*.1
"$binary" completions bash >"$share/bash-completion/completions/zcache"
"$binary" completions zsh >"$share/zsh/vendor-completions/_zcache"
"$binary" completions fish >"$share/fish/vendor_completions.d/zcache.fish"

# Beside its libraries, SPDK needs the openssl package: it does not start without openssl.cnf.
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$root/usr/bin/zcache")
echo /etc/zcache/zcache.yaml >"$root/DEBIAN/conffiles"
install packaging/reload-systemd.sh "$root/DEBIAN/postinst"
install packaging/reload-systemd.sh "$root/DEBIAN/postrm"
cat >"$root/DEBIAN/control" <<CONTROL
Package: zcache
Version: $version
Architecture: $architecture
Maintainer: the zcache authors
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: ${libraries#shlibs:Depends=}, python3, openssl
Suggests: nvme-cli, rdma-core
Section: admin
Priority: optional
Description: NVMe-oF target that caches hard disks on a zoned SSD
 zcache is a polled-mode storage target built on SPDK. It caches disks on a
 zoned or an ordinary SSD, and serves them over NVMe-oF, vhost-user-blk and
 ublk.
CONTROL
dpkg-deb --root-owner-group --build "$root" "$out/zcache_${version}_$architecture.deb"
