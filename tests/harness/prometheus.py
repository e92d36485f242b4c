"""A target's metrics, Prometheus's own tool for checking them, and a Prometheus that scrapes them."""

import contextlib
import json
import shutil
import subprocess
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .app import DIE_WITH_PARENT
from .paths import cache_folder
from .target import LOOPBACK, free_port
from .wait import PATIENCE_S, wait_until


def scrape(port: int, path: str = "/metrics") -> str:
    """What an endpoint on loopback answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return str(direct.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE_S).read().decode())


def has_fault(port: int, kind: str) -> bool:
    """Whether the metrics show a fault of this kind."""
    faults = [line for line in scrape(port).splitlines() if line.startswith("zcache_fault{")]
    return any(f'kind="{kind}"' in line and line.endswith(" 1") for line in faults)


def _program(name: str) -> str | Path:
    """Unpacks Debian's package, since installing it would start a server."""
    folder = cache_folder() / "prometheus"
    unpacked = folder / "usr/bin" / name
    if not shutil.which(name) and not unpacked.exists():
        folder.mkdir(parents=True, exist_ok=True)
        script = "apt-get download prometheus && dpkg-deb -x prometheus_*.deb . && rm prometheus_*.deb"
        subprocess.run(script, shell=True, cwd=folder, check=True)
    return shutil.which(name) or unpacked


def promtool() -> str | Path:
    """The program that checks metrics and rules."""
    return _program("promtool")


@contextlib.contextmanager
def prometheus(folder: Path, metrics_port: int) -> Iterator[Callable[[str], Any]]:
    """Runs a server on loopback that scrapes one target. Gives the function that answers a query."""
    job = {"job_name": "zcache", "static_configs": [{"targets": [f"{LOOPBACK}:{metrics_port}"]}]}
    config, port = folder / "prometheus.yml", free_port()
    config.write_text(json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]}))
    flags = [f"--config.file={config}", f"--storage.tsdb.path={folder / 'tsdb'}"]
    command = [*DIE_WITH_PARENT, _program("prometheus"), *flags, f"--web.listen-address={LOOPBACK}:{port}"]

    def is_ready() -> bool:
        with contextlib.suppress(OSError):
            return bool(scrape(port, "/-/ready"))
        return False

    def query(expression: str) -> Any:
        answer = scrape(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        return json.loads(answer)["data"]["result"]

    with subprocess.Popen(command) as server:
        try:
            wait_until(is_ready, "Prometheus")
            yield query
        finally:
            server.kill()
