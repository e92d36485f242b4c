"""Where the project's programs and SPDK's are."""

import functools
import os
import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PLUGIN_FOLDER = ROOT / "bdev-zcache" / "python"


def built(name: str) -> Path:
    """A file that the build leaves in $ZCACHE_BIN_DIR, which is target/release unless set."""
    path = ROOT / os.environ.get("ZCACHE_BIN_DIR", "target/release") / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing: run `make build`, or set ZCACHE_BIN_DIR")
    return path


@functools.cache
def spdk_folder() -> Path | None:
    """SPDK's tree, or None if SPDK is installed on the system."""
    script = ROOT / "spdk" / "provide.sh"
    folder = subprocess.run([script], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()
    return Path(folder) if folder else None


def spdk_program(name: str) -> Path:
    """One of SPDK's stock programs or scripts, from its tree or else from the PATH."""
    tree = spdk_folder()
    for place in ("build/bin", "build/examples", "scripts", "bin") if tree else ():
        if tree and (tree / place / name).exists():
            return tree / place / name
    if found := shutil.which(name):
        return Path(found)
    raise FileNotFoundError(f"SPDK's {name} is not on the PATH: set SPDK_DIR to a built SPDK tree")


def cache_folder() -> Path:
    """Where downloads are kept from one run to the next."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zcache"


def install_packages(*names: str) -> None:
    """Installs those of the Debian packages that are missing."""
    subprocess.run([ROOT / "scripts" / "packages.sh", *names], check=True)
