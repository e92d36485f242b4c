#!/usr/bin/env python3
"""Runs SPDK's rpc.py with the zcache plugin loaded. The Debian package installs this as zcache-rpc."""

import os
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PACKAGED = ROOT / "share/zcache"


def find_rpc_py() -> Path:
    """Looks in the package, in $SPDK_DIR, in the SPDK that make provides, and on the PATH."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    trees = [PACKAGED / "spdk"]
    trees += [Path(named)] if (named := os.environ.get("SPDK_DIR")) else []
    trees += sorted(cache.glob("zcache/spdk-*"), reverse=True)
    candidates = [tree / "scripts/rpc.py" for tree in trees]
    candidates += [Path(found) for name in ("spdk-rpc", "spdk_rpc") if (found := shutil.which(name))]
    for candidate in candidates:
        if candidate.is_file():
            return candidate
    sys.exit("SPDK's rpc.py was not found: run `make spdk`, or set SPDK_DIR to an SPDK source tree")


def main() -> None:
    plugin = PACKAGED / "python" if PACKAGED.is_dir() else ROOT / "bdev-zcache/python"
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(plugin), os.environ.get("PYTHONPATH")]))
    socket = ["-s", named] if (named := os.environ.get("ZCACHE_RPC_SOCKET")) else []
    command = [sys.executable, "-B", str(find_rpc_py()), "--plugin", "zcache_offer", *socket, *sys.argv[1:]]
    os.execv(sys.executable, command)


if __name__ == "__main__":
    main()
