"""A target's metrics, and Prometheus's own tool for checking them."""

import shutil
import subprocess
import urllib.request
from pathlib import Path

from .paths import cache_folder
from .wait import PATIENCE_S


def scrape(port: int, path: str = "/metrics") -> str:
    """What an endpoint on loopback answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return str(direct.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE_S).read().decode())


def has_fault(port: int, kind: str) -> bool:
    """Whether the metrics show a fault of this kind."""
    faults = [line for line in scrape(port).splitlines() if line.startswith("zcache_fault{")]
    return any(f'kind="{kind}"' in line and line.endswith(" 1") for line in faults)


def promtool() -> str | Path:
    """Unpacks the tool from Debian's package, since installing that would start a server."""
    folder = cache_folder() / "prometheus"
    unpacked = folder / "usr/bin/promtool"
    if not shutil.which("promtool") and not unpacked.exists():
        folder.mkdir(parents=True, exist_ok=True)
        script = "apt-get download prometheus && dpkg-deb -x prometheus_*.deb . && rm prometheus_*.deb"
        subprocess.run(script, shell=True, cwd=folder, check=True)
    return shutil.which("promtool") or unpacked
