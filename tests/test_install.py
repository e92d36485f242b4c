"""The ways to install zcache, each used from outside the checkout."""

import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness.app import DIE_WITH_PARENT
from harness.host import Host
from harness.paths import ROOT, built, install_packages
from harness.served import Served, one_volume
from harness.target import Export, Target, free_port
from harness.units import BLOCK
from harness.wait import PATIENCE_S

BUILD_PATIENCE_S = 3600
NOBODY = 65534


def output(*command, **settings):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


def serves_a_volume(export):
    with Host(export) as host:
        host.write(BLOCK, b"i" * BLOCK)
        return host.read(BLOCK, BLOCK) == b"i" * BLOCK


def served_by(*program, kind=Served):
    class Installed(kind):
        def command(self):
            return [*program, *super().command()[1:]]

    return Installed


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    output(ROOT / "packaging/build-deb.sh", built("zcache").parent, folder)
    (deb,) = folder.glob("zcache_*.deb")
    output("dpkg-deb", "--raw-extract", deb, folder / "root")
    return folder / "root"


def test_the_package_is_whole(package):
    install_packages("man-db", "systemd")
    share = package / "usr/share"
    control = (package / "DEBIAN/control").read_text()
    # libaio has another name in Debian 13 than in 12.
    assert "libssl" in control and "openssl" in control and "libaio" not in control
    assert "--rpc-socket" in output("man", "--local-file", share / "man/man1/zcache-serve.1.gz")
    for path in ("zsh/vendor-completions/_zcache", "fish/vendor_completions.d/zcache.fish"):
        assert "detach" in (share / path).read_text()
    complete = (
        'source "$0"; COMP_WORDS=(zcache det); COMP_CWORD=1; _zcache zcache det zcache; echo $COMPREPLY'
    )
    assert output("bash", "-c", complete, share / "bash-completion/completions/zcache") == "detach\n"
    notices = (share / "doc/zcache/copyright").read_text()
    assert all(name in notices for name in ("the zcache authors", "SPDK", "DPDK", "ISA-L", "ratatui"))

    units = [package / "zcache.service", package / "zcache-local-host.service"]
    for unit in units:
        text = (package / "lib/systemd/system" / unit.name).read_text()
        unit.write_text(text.replace("=/usr/", f"={package}/usr/"))
    assert output("systemd-analyze", "verify", "--man=no", *units, stderr=subprocess.STDOUT) == ""


def test_the_unpacked_package_serves_its_config_and_tells_systemd(package, tmp_path, start_target):
    port, config = free_port(), tmp_path / "zcache.yaml"
    text = (package / "etc/zcache/zcache.yaml").read_text()
    config.write_text(text.replace("/var/lib/zcache", str(tmp_path)).replace("4420", str(port)))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(PATIENCE_S)
        program = ("env", f"NOTIFY_SOCKET={tmp_path}/notify", package / "usr/bin/zcache")
        target = start_target(served_by(*program, kind=Target), cores=1, flags=["--config", config])
        assert manager.recv(100).strip() == b"READY=1"
    assert serves_a_volume(Export(port, "nqn.2026-01.io.zcache:demo"))
    rpc = (package / "usr/bin/zcache-rpc", "-s", target.socket, "bdev_zcache_get_stats", "demo")
    assert '"writes": 1' in output(*rpc, cwd="/", env={"PATH": "/usr/bin", "HOME": str(tmp_path)})


def test_a_user_without_privileges_can_serve():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        program = [shutil.copy(built("zcache"), folder)]
        if os.geteuid() == 0:
            os.chown(folder, NOBODY, NOBODY)
            # A change of user clears the signal that ties the process to this one.
            user = ("setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups")
            program = [*user, *DIE_WITH_PARENT, *program]
        with served_by(*program)(folder, one_volume(free_port())) as target:
            assert (folder / "flash.img").stat().st_uid != 0
            assert serves_a_volume(target.subsystem())
            target.stop()


@pytest.mark.slow
def test_cargo_installs_from_git_and_says_how_to_get_spdk(tmp_path, start_target):
    source = tmp_path / "source"
    for name in output("git", "ls-files", "-co", "--exclude-standard", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    for step in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "Snapshot"]):
        output("git", *step, cwd=source)

    # Cargo takes a git source to be unchanged, so it would keep an earlier run's build of our own crates.
    kept = ROOT / "target/install-test"
    for stamp in [*kept.glob("debug/.fingerprint/*zcache*"), *kept.glob("debug/.fingerprint/*spdk*")]:
        shutil.rmtree(stamp)

    def install(**environment):
        command = ["cargo", "install", "--locked", "--git", source.as_uri(), "zcache", "--root", tmp_path]
        # Unoptimised, and with its dependencies kept from one run to the next, to save minutes.
        command += ["--debug", "--target-dir", kept]
        environment |= {"CARGO_PROFILE_DEV_OPT_LEVEL": "0", "CARGO_PROFILE_DEV_DEBUG": "false"}
        environment |= {"CARGO_INCREMENTAL": "0"}
        return subprocess.run(
            command, env=os.environ | environment, capture_output=True, text=True, timeout=BUILD_PATIENCE_S
        )

    without = install(
        SPDK_DIR="", XDG_CACHE_HOME=str(tmp_path), PKG_CONFIG_PATH="", PKG_CONFIG_LIBDIR="/none"
    )
    assert without.returncode != 0
    assert "spdk/provide.sh" in without.stderr and "SPDK_DIR" in without.stderr

    installed = install()
    assert installed.returncode == 0, installed.stderr
    target = start_target(served_by(tmp_path / "bin/zcache"), config=one_volume(free_port()))
    assert serves_a_volume(target.subsystem())
