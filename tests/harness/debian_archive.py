"""Packages of other Debian suites, from this machine's mirror. They are unpacked, never installed."""

import subprocess
import tempfile
from pathlib import Path

from .paths import cache_folder, install_packages

_KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
_QEMU_WITH_PLACEMENT = 8


def release_and_mirror() -> list[str]:
    """This machine's release of Debian, and where it gets that."""
    query = ["apt-get", "indextargets", "--format", "$(CODENAME) $(REPO_URI)"]
    query += ["Label: Debian", "Component: main", "Created-By: Packages"]
    for line in subprocess.check_output(query, text=True).splitlines():
        if "-" not in line.split()[0]:
            return line.split()
    raise RuntimeError("apt knows no Debian mirror: run `apt-get update`")


class Archive:
    """apt with a state of its own in `work`, which knows only `suites`."""

    def __init__(self, work: Path, *suites: str) -> None:
        install_packages("debian-archive-keyring")
        self.downloads = work / "archives"
        for folder in (work / "lists/partial", self.downloads / "partial", work / "parts"):
            folder.mkdir(parents=True)
        mirror = release_and_mirror()[1]
        sources = (f"deb [signed-by={_KEYRING}] {mirror} {suite} main\n" for suite in suites)
        (work / "sources.list").write_text("".join(sources))
        settings = {
            "Dir::Etc::SourceList": work / "sources.list",
            "Dir::Etc::SourceParts": work / "parts",
            "Dir::State::Lists": work / "lists",
            "Dir::Cache": work,
            "Debug::NoLocking": "true",
            "Acquire::Languages": "none",
            "APT::Sandbox::User": work.owner(),
        }
        self._options = [f"--option={name}={value}" for name, value in settings.items()]
        self.run("apt-get", "update", "-qq")

    def run(self, program: str, *arguments: str) -> str:
        """Runs `apt-get` or `apt-cache`."""
        return subprocess.check_output([program, *self._options, *arguments], cwd=self.downloads, text=True)

    def unpack(self, folder: Path) -> None:
        """Unpacks all that was downloaded."""
        for package in self.downloads.glob("*.deb"):
            subprocess.run(["dpkg-deb", "--extract", package, folder], check=True)


def qemu_with_placement() -> list[str]:
    """The command of a QEMU that emulates Flexible Data Placement. Debian 12 has one as a backport."""
    install_packages("qemu-system-x86")
    version = subprocess.check_output(["qemu-system-x86_64", "--version"], text=True).split()[3]
    if int(version.split(".")[0]) >= _QEMU_WITH_PLACEMENT:
        return ["qemu-system-x86_64"]
    root = cache_folder() / "qemu-backport"
    if not root.exists():
        with tempfile.TemporaryDirectory(dir=root.parent) as temporary:
            release = release_and_mirror()[0]
            archive = Archive(Path(temporary), release, f"{release}-backports")
            wanted = ("--no-install-recommends", "-t", f"{release}-backports", "qemu-system-x86")
            archive.run("apt-get", "install", "-qqy", "--download-only", *wanted)
            archive.unpack(Path(temporary) / "root")
            (Path(temporary) / "root").rename(root)
    libraries = root / "usr/lib/x86_64-linux-gnu"
    firmware = (root / "usr/share/qemu", root / "usr/share/seabios", Path("/usr/share/seabios"))
    return [
        *("env", f"LD_LIBRARY_PATH={libraries}", f"QEMU_MODULE_DIR={libraries / 'qemu'}"),
        *(
            str(root / "usr/bin/qemu-system-x86_64"),
            *(word for path in firmware for word in ("-L", str(path))),
        ),
    ]
