"""A disk or a flash that is a namespace of a second target."""

import time

import pytest

from harness import devices
from harness.checker import Checker, Mix
from harness.host import Host
from harness.model import Model
from harness.served import Served, one_volume, refusal, write_config
from harness.target import StockTarget, free_port
from harness.units import BLOCK, MIB
from harness.wait import wait_until

REMOTE_BYTES = 32 * MIB


def serve_file(far):
    """Exports a file under a lasting identity, as a drive has one."""
    path = devices.sparse_file(far.folder / "remote.img", REMOTE_BYTES)
    identity = "5f0c1a52-0000-4000-8000-000000000001"
    far.rpc("bdev_aio_create", name="shelf", filename=str(path), block_size=BLOCK, uuid=identity)
    export = far.export("shelf")
    return {"nvme_tcp": {"address": export.port, "nqn": export.nqn}}


@pytest.mark.parametrize(
    ("role", "extra", "mode"),
    [
        pytest.param("disk", {}, "write-through", marks=pytest.mark.slow),
        ("disk", {}, "write-back"),
        ("flash", {}, "write-back"),
        pytest.param("flash", {"zone_size": "1MiB"}, "write-back", marks=pytest.mark.slow),
    ],
    ids=["disk-write-through", "disk-write-back", "plain-flash", "zoned-flash"],
)
def test_io_rides_out_restarts_of_the_second_target(start_target, role, extra, mode):
    far = start_target(StockTarget, cores=1)
    config = one_volume(free_port(), mode=mode)
    cache = config["caches"][0]
    (cache if role == "flash" else cache["volumes"][0])[role] = serve_file(far) | extra
    near = start_target(Served, config=config)

    model = Model(REMOTE_BYTES, BLOCK)
    with Host(near.subsystem()) as host:
        checker = Checker(host, model)
        with checker.load(Mix()) as advance:
            for end in (far.kill, far.stop):
                advance(500)
                end()
                far.start()
                serve_file(far)
                wait_until(lambda: far.iostat("shelf")["num_write_ops"] > 0, "I/O on the new connection")
            advance(500)
        checker.verify()
    stats = near.stats("volume")
    assert (stats["flash_errors"], stats["backing_errors"], stats["flash_failed"]) == (0, 0, False)

    # Only blocks that were cached a second before a kill are sure to be hits after it.
    time.sleep(1.5)
    near.kill()
    with Host(near.start().subsystem()) as host:
        Checker(host, model).verify()
    assert near.stats("volume")["read_hit_blocks"] > 0


def test_a_remote_that_is_not_there_is_refused_with_its_place(tmp_path, start_target):
    def refused(disk):
        config = write_config(tmp_path, one_volume(free_port(), disk=disk))
        return refusal("serve", "--config", config, "--rpc-socket", tmp_path / "near.sock")

    far = start_target(StockTarget, cores=1)
    disk = serve_file(far)
    assert "it has no namespace 2, only [1]" in refused(disk | {"namespace": 2})
    far.stop()
    assert f"volumes[0].disk: cannot use {disk['nvme_tcp']['nqn']} at 127.0.0.1:{far.port}" in refused(disk)
    assert not (tmp_path / "flash.img").exists()
