"""NVMe over RDMA on Soft-RoCE, with the guest as its own host."""

import pytest

from harness.box import HANG, RESUME, SATA_DISK, SATA_SSD
from harness.deployment import CONFIG, NQN

ADDRESS = "192.0.2.1"
HOST, STRANGER = (f"nqn.2026-01.test.zcache:{name}" for name in ("host", "stranger"))
RDMA, TCP = f"rdma://{ADDRESS}:4420", f"{ADDRESS}:4420"
PATHS = 36


@pytest.fixture
def add_device(box):
    box.run("ip link add roce type dummy", f"ip address add {ADDRESS}/24 dev roce", "ip link set roce up")
    yield lambda: box.run(
        "modprobe -a rdma_ucm rdma_rxe nvme-rdma", "rdma link add rxe0 type rxe netdev roce"
    )
    box.stop()
    box.run("rdma link delete rxe0", "ip link delete roce")


def test_rdma_serves_beside_tcp_with_the_same_hosts_and_through_a_kill(box, add_device):
    config = box.configure(
        {"path": SATA_SSD}, {"path": SATA_DISK}, listeners=[RDMA, TCP], hosts=[{"nqn": HOST}]
    )
    box.run("systemctl start zcache")
    assert "listener-down" in box.run("zcache status 2>&1")
    add_device()
    box.until("zcache status --check >/dev/null 2>&1")

    over_rdma, over_tcp = box.run(f"zcache serve --check -c {CONFIG} 2>/dev/null | grep ^nvme").splitlines()
    assert "-t rdma" in over_rdma
    box.run(f"! {over_rdma.replace(HOST, STRANGER)} >/dev/null 2>&1")
    found = box.run(f"nvme discover -t rdma -a {ADDRESS} -s 4420 --hostnqn {HOST}")
    assert "trtype:  rdma" in found and "trtype:  tcp" in found
    device = box.connect_with(over_rdma)
    box.make_file_system(device)
    writer = f"({box.writing('file', 16, sync=True)}) & sleep 1"
    box.run(writer, "systemctl kill --signal=KILL zcache", "kill -0 $!", "wait $!")
    assert box.verified_files(device) == 16
    box.run("umount /mnt", f"nvme disconnect -n {NQN}")

    config["subsystems"][0]["listeners"] = [TCP]
    box.save(config)
    assert f"stop listening on {RDMA}" in box.run("zcache reload")
    box.run(f"! {over_rdma} >/dev/null 2>&1")
    assert box.verified_files(box.connect_with(over_tcp)) == 16
    box.run("umount /mnt", f"nvme disconnect -n {NQN}")
    config["subsystems"][0]["listeners"] = [TCP, RDMA]
    box.save(config)
    box.run("zcache reload")
    assert box.verified_files(box.connect_with(over_rdma)) == 16


def test_a_disk_that_hangs_under_many_requests_holds_up_no_other_volume(box, add_device):
    add_device()
    config = box.configure({"path": SATA_SSD}, {"path": SATA_DISK}, listeners=[TCP], allow_any_host=True)
    box.add_hanging_volume(config)
    box.save(config)
    box.run("systemctl start zcache")
    config["subsystems"][0]["listeners"] = [RDMA]
    config["subsystems"].append(config["subsystems"][0] | {"nqn": f"{NQN}2", "volumes": ["hanging"]})
    box.save(config)
    box.run("zcache reload")
    line = box.connect_line()
    device = box.connect_with(line)
    box.make_file_system(device)

    # Each path takes a queue of requests. Together they would fill SPDK's buffers or a shared receive queue.
    another = f"{line.replace(NQN, f'{NQN}2')} -k 120 --nr-io-queues 1 --duplicate-connect >/dev/null"
    box.run("echo 300 >/sys/module/nvme_core/parameters/io_timeout", *[another] * PATHS)
    box.run("echo 30 >/sys/module/nvme_core/parameters/io_timeout")
    subsystem = box.run(f"dirname $(grep -lx {NQN}2 /sys/class/nvme-subsystem/*/subsysnqn)")
    paths = f"{subsystem}/nvme*/nvme*c*n1"
    box.until(f"[ $(ls -d {paths} | wc -l) = {PATHS} ]")
    hanging = box.run("udevadm settle", f"cd {subsystem}", "ls -d nvme*n1")
    box.run(
        f"echo round-robin >{subsystem}/iopolicy",
        f"echo 16 | tee {subsystem}/{hanging}/queue/max_sectors_kb {paths}/queue/max_sectors_kb >/dev/null",
        "head -c 64M /dev/urandom >/tmp/data",
        f"dd if=/tmp/data of=/dev/{hanging} bs=8M oflag=direct status=none",
        "udevadm settle",
        "rm -f /tmp/hung?",
        HANG,
    )
    try:
        read = f"dd if=/dev/{hanging} bs=64M iflag=direct status=none | cmp - /tmp/data"
        box.run(f"for n in 1 2; do ({read} && touch /tmp/hung$n) >/dev/null 2>&1 & done")
        box.until(f"awk '{{sum += $1}} END {{exit sum < 4200}}' {paths}/inflight")
        box.run(f"timeout 60 sh -ec '{box.writing('beside', 4, sync=True)}'")
        assert box.verified_files(device) == 4
        # A queue dies while its requests wait for buffers.
        box.run("dmesg --clear", f"echo 1 >$(ls {subsystem}/nvme*/reset_controller | tail -n 1) & :")
        box.until("dmesg | grep 'creating 1 I/O queues' >/dev/null")
        assert box.verified_files(device) == 4
        box.run("! ls /tmp/hung? 2>/dev/null")
    finally:
        box.run(RESUME)
        box.until("[ -e /tmp/hung1 -a -e /tmp/hung2 ]")
        box.run(f"nvme disconnect -n {NQN}2", "rm /tmp/data")
    assert box.run("systemctl show -P NRestarts zcache") == "0"
