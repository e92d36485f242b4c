"""A minimal Debian with systemd for QEMU, built once into the user's cache folder.

It comes from this machine's mirror. A package's dependencies are not installed in
it. They wait in a repository on its disk, so that its apt finds them, and nothing else, without a network.
"""

import hashlib
import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .debian_archive import Archive, release_and_mirror
from .paths import cache_folder, install_packages

_HOST_PACKAGES = ("qemu-system-x86", "iproute2", "mmdebstrap", "uidmap", "fakeroot", "e2fsprogs", "dpkg-dev")
_GUEST_PACKAGES = ("linux-image-amd64", "systemd-sysv", "udev", "nvme-cli", "e2fsprogs")
_UNUSED_MODULES = ("sound", "drivers/gpu", "drivers/media", "drivers/net/*", "drivers/infiniband/hw")

_SHELL = """stty raw -echo
echo "@@ 0"
while read -r line; do
    bash -e -o pipefail -c "$line" </dev/null
    echo "@@ $?"
done
"""
_SHELL_UNIT = """[Unit]
After=multi-user.target

[Service]
ExecStart=/bin/sh -c 'exec sh /root/shell <>/dev/ttyS1 >&0 2>&0'
"""
_FILES = {
    "root/shell": _SHELL,
    "etc/systemd/system/shell.service": _SHELL_UNIT,
    "etc/initramfs-tools/conf.d/guest": "MODULES=list\n",
    "etc/initramfs-tools/modules": "virtio_pci\nvirtio_blk\next4\n",
}
_PACK = """
mkdir root
tar -xf root.tar -C root --exclude './dev/*'
mkdir root/srv/packages
mv root/var/cache/apt/archives/*.deb root/srv/packages
(cd root/srv/packages && dpkg-scanpackages . >Packages)
rm -rf root/var/lib/apt/lists/* root/var/cache/apt/*.bin root/etc/apt/sources.list.d/*
echo 'deb [trusted=yes] file:/srv/packages ./' >root/etc/apt/sources.list
cp root/boot/vmlinuz-* image/vmlinuz
cp root/boot/initrd.img-* image/initrd
/sbin/mke2fs -q -t ext4 -d root image/root.ext4 3G
"""


def provide_debian(depends: str, release: str | None = None, extras: Sequence[str] = ()) -> Path:
    """Returns a folder with `vmlinuz`, `initrd` and `root.ext4`, whose apt can satisfy `depends`.

    The release is this machine's by default. One of the `extras` may end in `/SUITE`, to come from there.
    """
    install_packages(*_HOST_PACKAGES)
    own_release, mirror = release_and_mirror()
    release, newer = release or own_release, [name for name in extras if "/" in name]
    packages = [name.partition("/")[0] for name in (*_GUEST_PACKAGES, *extras)]
    recipe = repr((release, depends, packages, newer, _UNUSED_MODULES, _FILES, _PACK))
    image = cache_folder() / f"guest-debian-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if image.exists():
        return image
    image.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=image.parent) as temporary:
        work = Path(temporary)
        (work / "image").mkdir()
        for name, text in _FILES.items():
            (work / "files" / name).parent.mkdir(parents=True, exist_ok=True)
            (work / "files" / name).write_text(text)
        hooks = []
        if newer:
            archive = Archive(work / "newer", *{name.partition("/")[2] for name in newer})
            archive.run("apt-get", "download", "-qq", *newer)
            archive.downloads.rename(work / "files/root/newer")
            hooks.append('--customize-hook=chroot "$1" dpkg --install --recursive /root/newer')
        command = [
            *("mmdebstrap", "--variant=apt", "--skip=cleanup/apt", f"--include={','.join(packages)}"),
            *(f"--dpkgopt=path-exclude=*/modules/*/kernel/{folder}/*" for folder in _UNUSED_MODULES),
            "--dpkgopt=force-confold",
            "--essential-hook=sync-in files /",
            *hooks,
            '--customize-hook=APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" apt-get clean',
            '--customize-hook=APT_CONFIG="$MMDEBSTRAP_APT_CONFIG" apt-get satisfy -dy "$DEPENDS"',
            *(release, "root.tar", f"deb {mirror} {release} main"),
        ]
        subprocess.run(command, cwd=work, env=os.environ | {"DEPENDS": depends}, check=True)
        subprocess.run(["fakeroot", "sh", "-ec", _PACK], cwd=work, check=True)
        (work / "image").rename(image)
    return image
