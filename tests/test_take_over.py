"""Two machines that reach one disk and one mirror over NVMe/TCP, of which only one may use them at a time."""

import contextlib
import os
import signal
import subprocess
import time
import uuid

import pytest

from harness import devices
from harness.app import DIE_WITH_PARENT
from harness.checker import Checker, Mix
from harness.files import digests
from harness.host import Host
from harness.model import Model
from harness.paths import built, install_packages
from harness.served import NQN, Served, cache_on_file, dirty_volume, several_caches
from harness.system import run
from harness.target import Export, StockTarget, free_port
from harness.units import BLOCK, MIB
from harness.wait import PATIENCE_S, wait_until

pytestmark = pytest.mark.own_network

DISK_BYTES = 8 * MIB
LEASE_S = 5
IP = "/sbin/ip"


class Shelf:
    """Another machine, which exports a file with reservations that persist."""

    def __init__(self, start_target, name, size_bytes):
        self.target, self.name, self.uuid = start_target(StockTarget, cores=1), name, str(uuid.uuid4())
        self.nqn = f"nqn.2026-01.test.zcache:{name}"
        self.image = devices.sparse_file(self.target.folder / f"{name}.img", size_bytes)
        self.export()

    def export(self):
        rpc, reservations = self.target.rpc, str(self.image.with_suffix(".json"))
        rpc("bdev_aio_create", name=self.name, filename=str(self.image), block_size=BLOCK, uuid=self.uuid)
        rpc("nvmf_create_transport", trtype="TCP")
        rpc("nvmf_create_subsystem", nqn=self.nqn, allow_any_host=True)
        rpc(
            "nvmf_subsystem_add_ns",
            nqn=self.nqn,
            namespace={"bdev_name": self.name, "ptpl_file": reservations},
        )
        address = Export(self.target.port, self.nqn).address() | {"traddr": "0.0.0.0"}
        rpc("nvmf_subsystem_add_listener", nqn=self.nqn, listen_address=address)

    def device(self, ip, **keys):
        return {"nvme_tcp": {"address": f"{ip}:{self.target.port}", "nqn": self.nqn, "fence": True} | keys}


class Machine:
    """A target in a network namespace of its own, with one link to its hosts and another to the shelves."""

    def __init__(self, stack, folder, number, disk, mirror):
        holder = stack.enter_context(subprocess.Popen([*DIE_WITH_PARENT, "unshare", "--net", "sleep", "600"]))
        stack.callback(holder.kill)
        wait_until(lambda: b"sleep" in run("cat", f"/proc/{holder.pid}/comm").encode(), "the namespace")
        self.inside, self.link = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"], f"storage{number}"
        for link, subnet in [(f"hosts{number}", f"10.{number}.1"), (self.link, f"10.{number}.2")]:
            run(
                IP,
                "link",
                "add",
                "name",
                link,
                "type",
                "veth",
                "peer",
                "name",
                link,
                "netns",
                str(holder.pid),
            )
            for where, end in [([], 1), (self.inside, 2)]:
                run(*where, IP, "address", "add", f"{subnet}.{end}/24", "dev", link)
                run(*where, IP, "link", "set", link, "up")
        self.export, shelves = Export(free_port(), NQN, f"10.{number}.1.2"), f"10.{number}.2.1"
        home = cache_on_file("home", dirty_volume("one", disk=disk.device(shelves), mirror="far"))
        far = cache_on_file("far") | {"flash": mirror.device(shelves, reconnect_timeout_s=2)}
        config = several_caches(f"{self.export.ip}:{self.export.port}", home, far) | {"wait_for_devices_s": 0}
        config["subsystems"][0]["allow_any_host"] = True
        (folder / str(number)).mkdir()
        self.target = Served(folder / str(number), config, launcher=self.inside)
        self.target.log_path.touch()
        stack.callback(self.target.kill)

    def start(self):
        self.target.start()
        self.wait_for_mirror()

    def wait_for_mirror(self):
        def is_whole():
            return not self.target.faults() and self.target.stats("one")["mirrored"]

        wait_until(is_whole, "the volume to be at home and mirrored")

    def take_over(self, *flags, status=0):
        command = [*self.inside, built("zcache"), "take-over", "--config", self.target.config_path, *flags]
        ran = subprocess.run(
            command,
            env=os.environ | self.target.environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE_S,
            check=False,
        )
        assert ran.returncode == status, ran.stderr
        return ran.stdout + ran.stderr

    @contextlib.contextmanager
    def connected(self, model):
        with Host(self.export) as host:
            yield Checker(host, model)

    @contextlib.contextmanager
    def cut_off(self):
        run(IP, "link", "set", self.link, "down")
        yield
        run(IP, "link", "set", self.link, "up")


@pytest.fixture
def site(start_target, tmp_path):
    """It makes the shelves and the two machines when it is called, which is inside the test's namespace."""
    install_packages("iproute2", "util-linux")
    with contextlib.ExitStack() as stack:

        def make():
            disk, mirror = Shelf(start_target, "disk", DISK_BYTES), Shelf(start_target, "mirror", 32 * MIB)
            return disk, mirror, *(Machine(stack, tmp_path, number, disk, mirror) for number in (1, 2))

        yield make


def test_a_machine_that_was_cut_off_and_wakes_neither_serves_nor_cleans(site):
    disk, mirror, first, second = site()
    model = Model(DISK_BYTES, BLOCK)
    first.start()
    disk_keys = second.target.entry("one")["disk"]["nvme_tcp"]
    disk_keys["fence"] = False
    assert "it needs `fence` as its flash has" in second.target.refuse_start()
    disk_keys["fence"] = True
    assert "another target has reserved it" in second.target.refuse_start()
    with first.connected(model) as stale:
        stale.run(Mix(), 500)
        before = first.target.stats("one")
        assert before["mirrored_blocks"] == before["dirty_blocks"] > 0
        with first.cut_off():
            first.target.process.send_signal(signal.SIGSTOP)
            assert "its dirty data is on the flash of far" in second.take_over()
            second.start()
            assert second.target.stats("one")["uuid"] == before["uuid"]
            with second.connected(model) as checker:
                checker.verify()
                checker.fill(0, DISK_BYTES)
            second.target.ask("clean", "one")
            with second.connected(model) as checker:
                checker.fill(0, MIB)
            second.target.kill()
            images = digests(disk.image, mirror.image)
            late = [stale.host.submit(stale.host.reading(at, BLOCK)) for at in range(0, 16 * BLOCK, BLOCK)]
            late.append(stale.host.submit(stale.host.writing(0, bytes(BLOCK))))
            first.target.process.send_signal(signal.SIGCONT)
            first.target.rpc("bdev_zcache_set_options", name="one", clean_after_s=0)
            time.sleep(1)
        stale.host.drain()
        assert all(command.status != 0 for command in late)
    wait_until(lambda: "fenced" in first.target.ask("status"), "the fault")
    first.target.stop()
    assert digests(disk.image, mirror.image) == images

    first.take_over()
    first.start()
    with first.connected(model) as checker:
        checker.verify()


@pytest.mark.slow
def test_a_mirror_that_has_missed_writes_is_not_taken_for_current(site):
    _, mirror, first, second = site()
    model = Model(DISK_BYTES, BLOCK)
    first.target.entry("one")["unmirrored_mode"] = "write-back"
    first.target.save()
    first.start()
    with first.connected(model) as checker:
        checker.fill(0, MIB)
        mirror.target.kill()
        checker.fill(0, 2 * MIB)
    first.target.kill()
    mirror.target.start()
    mirror.export()
    assert "nothing was taken" in second.take_over(status=1)

    first.start()
    first.target.ask("detach", "one")
    first.target.stop()
    assert "it has no dirty data" in second.take_over()
    second.start()
    with second.connected(model) as checker:
        checker.verify()


def test_a_disk_that_has_forgotten_its_reservation_vouches_for_no_mirror(site):
    disk, _, first, second = site()
    first.start()
    first.target.kill()
    disk.target.kill()
    disk.image.with_suffix(".json").unlink()
    disk.target.start()
    disk.export()
    assert "nothing was taken" in second.take_over(status=1)


@pytest.mark.slow
def test_a_clean_disk_is_taken_while_its_mirror_is_down(site):
    _, mirror, first, second = site()
    first.start()
    first.target.ask("detach", "one")
    first.target.stop()
    mirror.target.kill()
    printed = second.take_over()
    assert "it has no dirty data" in printed and "the flash of far is left as it is" in printed
