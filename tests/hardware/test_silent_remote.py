"""The timeout for PCIe drives must not cost a machine without one its patience with remote devices."""

import signal
import time

from harness import devices
from harness.checker import Checker, Mix
from harness.host import Host
from harness.model import Model
from harness.served import Served, one_volume
from harness.target import StockTarget, free_port
from harness.units import BLOCK, MIB

DISK_BYTES = 32 * MIB
# Longer than SPDK's default keep-alive interval and timeout together.
SILENCE_S = 20


def test_io_waits_for_a_remote_disk_that_falls_silent(start_target):
    far = start_target(StockTarget, cores=1)
    export = far.export(devices.aio(far, "shelf", devices.sparse_file(far.folder / "far.img", DISK_BYTES)))
    config = one_volume(free_port(), mode="write-through")
    config["caches"][0]["volumes"][0]["disk"] = {"nvme_tcp": {"address": export.port, "nqn": export.nqn}}
    near = start_target(Served, config=config)
    with Host(near.subsystem()) as host:
        checker = Checker(host, Model(DISK_BYTES, BLOCK))
        with checker.load(Mix()) as advance:
            advance(20)
            far.process.send_signal(signal.SIGSTOP)
            time.sleep(SILENCE_S)
            far.process.send_signal(signal.SIGCONT)
            advance(50)
        checker.verify()
    assert near.stats("volume")["backing_errors"] == 0
