"""A drive that stops answering: I/O ends in errors, and the data is there when the drive is back."""

import json
from contextlib import contextmanager

import pytest

from harness.debian_guest import ZNS_ADDRESS
from harness.deployment import CONFIG

DROP_IN = "/run/systemd/system/zcache.service.d/timeout.conf"
TIMEOUT_US = 5_000_000
PCI_COMMAND_OFFSET, MEMORY_SPACE, BUS_MASTER = 4, 2, 4


def nvme_options(machine):
    calls = json.loads(machine.run("zcache-rpc framework_get_config bdev"))
    options = next(call["params"] for call in calls if call["method"] == "bdev_nvme_set_options")
    return options["timeout_us"], options["action_on_timeout"]


@pytest.fixture
def short_timeout(machine):
    call = {"method": "bdev_nvme_set_options", "params": {"timeout_us": TIMEOUT_US}}
    machine.guest.write(
        "/run/spdk.json", json.dumps({"subsystems": [{"subsystem": "bdev", "config": [call]}]})
    )
    serve = f"/usr/bin/zcache serve --config {CONFIG} --json /run/spdk.json"
    machine.guest.write(DROP_IN, f"[Service]\nExecStart=\nExecStart={serve}\n")
    machine.run("systemctl daemon-reload")
    yield
    machine.run(f"rm {DROP_IN}", "systemctl daemon-reload")


@contextmanager
def stalled(machine):
    """The drive takes a reset, and then stalls again."""
    machine.guest.throttle_drive(1)
    try:
        yield
    finally:
        machine.guest.throttle_drive(0)


@contextmanager
def cut_off(machine):
    """The drive cannot reach memory, so a reset fails too."""

    def set_command(bits):
        space = f"/sys/bus/pci/devices/{ZNS_ADDRESS}/config"
        machine.run(f"printf '\\{bits:o}' | dd of={space} bs=1 seek={PCI_COMMAND_OFFSET} conv=notrunc")

    set_command(MEMORY_SPACE)
    try:
        yield
    finally:
        set_command(MEMORY_SPACE | BUS_MASTER)


def test_there_is_a_timeout_by_default(machine):
    machine.run("systemctl start zcache")
    assert nvme_options(machine) == (60_000_000, "reset")


@pytest.mark.parametrize(("fault", "reset"), [(stalled, "successful"), (cut_off, "failed")])
def test_reads_fail_while_the_drive_hangs_and_work_afterwards(machine, short_timeout, fault, reset):
    device = machine.connect()
    assert nvme_options(machine) == (TIMEOUT_US, "reset")
    log = "journalctl -o cat _SYSTEMD_INVOCATION_ID=$(systemctl show -P InvocationID zcache)"
    read = f"timeout 240 dd if={device} of=/tmp/read bs=1M count=1 iflag=direct"
    machine.run(
        "head -c 1M /dev/urandom >/tmp/data", f"dd if=/tmp/data of={device} bs=1M oflag=direct conv=fsync"
    )
    assert machine.stats()["dirty_blocks"] > 0

    with fault(machine):
        # A throttled drive lets its first command through, and one more after each reset.
        assert "Input/output error" in machine.run(f"for n in 1 2 3; do {read} || break; done")
        machine.run(
            f"timeout 120 sh -c 'until {log} | grep \"Resetting controller {reset}\"; do sleep 1; done'"
        )

    machine.run(f"timeout 240 sh -c 'until {read}; do sleep 1; done'", "cmp /tmp/data /tmp/read")
    assert machine.run("systemctl show -P NRestarts zcache") == "0"
