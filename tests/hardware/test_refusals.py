"""A drive that cannot be attached: `serve` and `check` name the cause and the way out."""

import pytest

from harness.debian_guest import DISK_ADDRESS, NEIGHBOUR_ADDRESS, SHARING_ADDRESS, ZNS_ADDRESS
from harness.deployment import CONFIG, HUGEPAGES, config

DMA_ENTRY_LIMIT = "/sys/module/vfio_iommu_type1/parameters/dma_entry_limit"
GROUP_FILE = f"/dev/vfio/$(basename $(readlink /sys/bus/pci/devices/{ZNS_ADDRESS}/iommu_group))"
AS_NOBODY = "setpriv --reuid=nobody --regid=nogroup --clear-groups env XDG_RUNTIME_DIR=/tmp/nobody"


def assert_refused(machine, address, *phrases, prefix=""):
    machine.guest.write("/tmp/refused.yaml", config(address, "null_device: 1GiB").replace("4420", "4421"))
    machine.run("install -d -o nobody /tmp/nobody")
    for command in ("serve --rpc-socket /tmp/nobody/$$.sock", "check"):
        line = f"timeout 400 {prefix} zcache {command} --config /tmp/refused.yaml || echo status $?"
        output = machine.run(line)
        assert output.endswith("status 1"), output
        message = output.partition(f"cannot use {address}: ")[2].partition("\n")[0]
        assert all(phrase in message for phrase in phrases), output


@pytest.fixture
def no_hugepages(machine):
    limit = machine.run(f"cat {DMA_ENTRY_LIMIT}", "echo 0 >/proc/sys/vm/nr_hugepages")
    yield
    machine.run(f"echo {limit} >{DMA_ENTRY_LIMIT}", f"echo {HUGEPAGES} >/proc/sys/vm/nr_hugepages")


def test_no_such_device(machine):
    assert_refused(machine, "0000:7f:00.0", "no such PCI device", ZNS_ADDRESS)


def test_not_nvme_by_a_short_address(machine):
    assert_refused(machine, DISK_ADDRESS.removeprefix("0000:"), "no NVMe drive", ZNS_ADDRESS)


def test_another_driver_and_then_a_shared_group(machine):
    machine.bind(SHARING_ADDRESS, "nvme")
    assert_refused(machine, SHARING_ADDRESS, "driver `nvme`", f"set-override {SHARING_ADDRESS} vfio-pci")
    machine.bind(SHARING_ADDRESS, "vfio-pci")
    assert_refused(machine, SHARING_ADDRESS, "IOMMU group", NEIGHBOUR_ADDRESS, "driver `virtio-pci`")


def test_a_busy_drive(machine):
    process = machine.run("systemctl start zcache", "systemctl show -P MainPID zcache")
    assert_refused(machine, ZNS_ADDRESS.upper(), "in use", f"process {process} ")
    assert not machine.stats()["flash_failed"]


def test_no_hugepages_until_the_limit_is_raised_as_advised(machine, no_hugepages):
    assert_refused(machine, ZNS_ADDRESS, "no hugepages", "vm.nr_hugepages", DMA_ENTRY_LIMIT, "to 524288")
    machine.run(f"echo 524288 >{DMA_ENTRY_LIMIT}", "systemctl start zcache", "systemctl stop zcache")
    assert "No damage." in machine.run(f"zcache check --config {CONFIG}")


def test_no_permission_and_then_too_little_locked_memory(machine):
    assert_refused(machine, ZNS_ADDRESS, "may not open /dev/vfio/", prefix=AS_NOBODY)
    machine.run(f"chown nobody {GROUP_FILE} /dev/hugepages")
    try:
        assert_refused(machine, ZNS_ADDRESS, "may lock", "ulimit -l", prefix=AS_NOBODY)
        machine.run("systemctl start zcache", "systemctl stop zcache")
        check = f"prlimit --memlock=unlimited {AS_NOBODY} zcache check --config {CONFIG}"
        assert "No damage." in machine.run(check)
    finally:
        machine.run(f"chown root {GROUP_FILE} /dev/hugepages")
