"""The static library gives the module to an SPDK application whose code is unchanged."""

import json
import os
import subprocess

import pytest

from harness.checker import Mix
from harness.paths import ROOT, spdk_folder
from harness.rig import FILES, Rig
from harness.target import StockTarget

PACKAGES = ["spdk_event", "spdk_event_nvmf", "spdk_env_dpdk", "spdk_sock_modules", "spdk_bdev_modules"]


def output(*command, **settings):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **settings).stdout


def build_library():
    # With the Rust tests, it has the same dependencies as those, which `make test` has compiled by now.
    targets = ["--workspace", "--lib", "--tests"]
    report = output("cargo", "build", "--locked", *targets, "--message-format=json", cwd=ROOT)
    files = [file for line in report.splitlines() for file in json.loads(line).get("filenames", [])]
    return next(file for file in files if file.endswith("libzcache_bdev.a"))


def test_spdks_nvmf_tgt_gains_the_module(start_target, tmp_path):
    tree = spdk_folder()
    if not tree or not (tree / "app/nvmf_tgt/nvmf_main.c").exists():
        pytest.skip("this SPDK has no source tree")
    # This application picks its own bdev modules, in place of all that SPDK was built with.
    modules = (
        "Name: modules\nDescription: modules\nVersion: 1\nRequires: spdk_bdev_aio spdk_bdev_zone_block\n"
    )
    (tmp_path / "spdk_bdev_modules.pc").write_text(modules)
    environment = os.environ | {"PKG_CONFIG_PATH": f"{tmp_path}:{tree}/build/lib/pkgconfig"}
    spdk = output("pkg-config", "--cflags", "--libs", *PACKAGES, env=environment).split()
    system = output("pkg-config", "--libs", "--static", "spdk_syslibs", env=environment).split()

    class Embedding(StockTarget):
        program = tmp_path / "nvmf_tgt"

    output(
        *(
            "cc",
            "-D_GNU_SOURCE",
            "-Wl,--strip-debug",
            "-o",
            Embedding.program,
            tree / "app/nvmf_tgt/nvmf_main.c",
        ),
        *("-Wl,--undefined=zcache_bdev_module", build_library()),
        *("-Wl,--whole-archive,-Bstatic", *spdk, "-Wl,--no-whole-archive,-Bdynamic", *system),
    )
    rig = Rig(start_target(Embedding), FILES, mode="write-back")
    rig.create()
    rig.connect().run(Mix(), 2000)
    rig.target.kill()
    rig.restart().verify()
    assert rig.stats()["read_hit_blocks"] > 0
    rig.disconnect()
    rig.target.stop()
