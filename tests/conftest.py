"""Fixtures that start targets and always end them, and the hooks that all tests share."""

import os
import signal
import subprocess
import sys

import pytest

from harness.paths import built, install_packages
from harness.rig import Layout, Rig
from harness.target import Target
from harness.wait import PATIENCE_S

IN_NAMESPACE = "ZCACHE_TEST_IN_NAMESPACE"
LOG_TAIL_CHARACTERS = 6000


@pytest.fixture
def start_target(tmp_path):
    """Starts a `Target` with the given arguments. One that died by itself fails the test."""
    targets = []

    def start(kind=Target, **arguments):
        folder = tmp_path / f"target{len(targets)}" if targets else tmp_path
        targets.append(kind(folder, **arguments))
        return targets[-1].start()

    yield start
    for target in targets:
        target.kill()
    for image in tmp_path.rglob("*.img"):
        image.unlink()
    for target in targets:
        assert target.process.returncode in (0, -signal.SIGKILL), target.log()
        assert "panicked" not in target.log()


@pytest.fixture
def target(start_target):
    """An empty target on one core."""
    return start_target(cores=1)


@pytest.fixture
def make_rig(start_target):
    """Starts a target with a volume. Streams are cached too, unless the options say otherwise."""
    rigs = []

    def make(layout=None, *, cores=2, create=True, flags=(), **options):
        options.setdefault("sequential_cutoff_kib", 0)
        rigs.append(Rig(start_target(cores=cores, flags=flags), layout or Layout(), **options))
        if create:
            rigs[-1].create()
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.disconnect()


@pytest.fixture
def terminal(tmp_path):
    """Runs zcache in a real terminal. Returns a function that gives the screen, and one for tmux."""
    install_packages("tmux")

    def tmux(*arguments):
        command = ["tmux", "-u", "-f", "/dev/null", "-S", tmp_path / "tmux.sock", *arguments]
        return subprocess.run(command, capture_output=True, text=True).stdout

    def run(*arguments):
        script = f'"$@"; echo "ended with $?"; sleep {PATIENCE_S}'
        tmux(
            "new-session",
            "-d",
            "-x",
            "100",
            "-y",
            "30",
            "sh",
            "-c",
            script,
            "sh",
            built("zcache"),
            *arguments,
        )
        return lambda: tmux("capture-pane", "-p"), tmux

    yield run
    tmux("kill-server")


def pytest_configure(config):
    config.addinivalue_line("markers", "own_network: runs in a network namespace of its own")
    config.addinivalue_line("markers", "slow: left to `make test-hardware`")


def pytest_collection_modifyitems(items):
    """Puts last the test that needs Cargo's build folder, which `make test` is using meanwhile."""
    items.sort(key=lambda item: item.path.name == "test_embedding.py")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """Runs a marked test again inside a new namespace, once its fixtures have done their downloads."""
    if not pyfuncitem.get_closest_marker("own_network"):
        return None
    if IN_NAMESPACE in os.environ:
        subprocess.run(["/sbin/ip", "link", "set", "lo", "up"], check=True)
        return None
    unshare = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    inner = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    test = f"{pyfuncitem.path}::{pyfuncitem.name}"
    ran = subprocess.run([*unshare, *inner, test], env=os.environ | {IN_NAMESPACE: "1"}, check=False)
    assert ran.returncode == 0, "the test failed in its namespace; its output follows"
    return True


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    """Adds the end of each process's log to the report of a failure."""
    report = (yield).get_result()
    folder = getattr(item, "funcargs", {}).get("tmp_path")
    if report.failed and folder:
        for log in sorted(folder.rglob("*.log")):
            tail = log.read_text(errors="replace")[-LOG_TAIL_CHARACTERS:]
            report.sections.append((str(log.relative_to(folder)), tail))
