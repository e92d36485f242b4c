"""A bootable Linux for QEMU: Debian's kernel package, unpacked but not installed, and busybox.

The kernel is downloaded once into the user's cache folder.
"""

import lzma
import re
import shutil
import subprocess
import tempfile
import zlib
from pathlib import Path

from .debian_archive import Archive, release_and_mirror
from .paths import cache_folder, install_packages

PACKAGES = ("qemu-system-x86", "busybox-static", "cpio", "e2fsprogs", "iproute2", "bcache-tools", "dmsetup")
# The checksum algorithms come first: their users ask for them at run time, not as dependencies.
_CHECKSUMS = ("crc32c_generic", "crct10dif_generic", "crc64_rocksoft_generic")
_DRIVERS = (
    "virtio_pci",
    "virtio_net",
    "virtio_blk",
    "nvme",
    "nvme-tcp",
    "nvmet-tcp",
    "ext4",
    "bcache",
    "dm-cache-smq",
)
_PROGRAMS = ("/sbin/mke2fs", "/sbin/e2fsck", "/usr/sbin/make-bcache", "/sbin/dmsetup", "/sbin/blkdiscard")

_INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do insmod "$module"; done
mount -t configfs configfs /sys/kernel/config
ip link set lo up
ip link set eth0 up
ip address add 10.0.2.15/24 dev eth0
exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo
echo "@@ 0"
while read -r line; do
    sh -e -c "$line" </dev/null
    echo "@@ $?"
done
"""


def _output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def _load_order(unpacked: Path) -> dict[str, bytes]:
    """The modules to load, each after those that it needs. Built-in ones have no file."""
    files = {path.name.split(".")[0].replace("-", "_"): path for path in unpacked.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def visit(name: str) -> None:
        path = files.pop(name.replace("-", "_"), None)
        if path:
            code = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
            needs = re.search(rb"\0depends=([^\0]*)", code)
            for needed in needs[1].decode().split(",") if needs else ():
                visit(needed)
            ordered[name] = code

    for name in (*_CHECKSUMS, *_DRIVERS):
        visit(name)
    return ordered


def provide_kernel(release: str | None = None) -> Path:
    """Installs what a guest needs, and returns a folder with `vmlinuz` and `modules`.

    They are of a release of Debian, by default this machine's.
    """
    install_packages(*PACKAGES)
    release = release or release_and_mirror()[0]
    kernel = cache_folder() / f"guest-kernel-{release}-{zlib.crc32(' '.join(_DRIVERS).encode()):08x}"
    if kernel.exists():
        return kernel
    kernel.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=kernel.parent) as temporary:
        work = Path(temporary)
        archive = Archive(work, release)
        package = re.search(r"linux-image-\d\S*", archive.run("apt-cache", "depends", "linux-image-amd64"))
        assert package, f"{release} has no linux-image-amd64"
        archive.run("apt-get", "download", "-qq", package[0])
        archive.unpack(work / "unpacked")
        modules = work / "kernel" / "modules"
        modules.mkdir(parents=True)
        for number, (name, code) in enumerate(_load_order(work / "unpacked").items()):
            (modules / f"{number:02}-{name}.ko").write_bytes(code)
        shutil.copy(next(work.glob("unpacked/boot/vmlinuz-*")), work / "kernel" / "vmlinuz")
        (work / "kernel").rename(kernel)
    return kernel


def build_initramfs(kernel: Path, folder: Path) -> Path:
    """Packs the modules, busybox and a few tools for block devices into an archive in `folder`."""
    root = folder / "initramfs"
    shutil.copytree(kernel / "modules", root / "modules")
    for name in ("proc", "sys", "dev", "mnt", "tmp", "etc"):
        (root / name).mkdir()
    libraries = re.findall(r"(/\S+) \(0x", _output("ldd", *_PROGRAMS))
    for path in {"/bin/busybox", "/etc/mke2fs.conf", *_PROGRAMS, *libraries}:
        copy = root / path.lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    (root / "etc" / "mtab").symlink_to("/proc/mounts")
    (root / "init").write_text(_INIT)
    (root / "init").chmod(0o755)
    archive = folder / "initramfs.cpio"
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    pack = ["cpio", "--quiet", "--create", "--format=newc", "--owner=0:0", f"--file={archive}"]
    subprocess.run(pack, cwd=root, input=names, text=True, check=True)
    return archive
