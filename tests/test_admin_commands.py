"""What hosts learn from the discovery log and the health log, and what they may set."""

import struct

import pytest

from harness import devices
from harness.host import CommandError, Host
from harness.served import NQN, Served, one_volume
from harness.system import run
from harness.target import Export, free_port
from harness.units import BLOCK, MIB

DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
HEALTH_LOG, DISCOVERY_LOG, ENTRY_BYTES = 0x02, 0x70, 1024
SET_FEATURES, WRITE_CACHE, NOT_CHANGEABLE = 0x09, 6, 0x10E
OUTSIDE = "192.0.2.7"


def discovered(ip, port):
    """Where NQN is listed. It reads an entry at a time, as a host may."""
    with Host(Export(port, DISCOVERY_NQN, ip), queues=0) as host:
        (count,) = struct.unpack_from("<Q", host.log_page(DISCOVERY_LOG, 20), 8)
        entries = [host.log_page(DISCOVERY_LOG, ENTRY_BYTES, (1 + at) * ENTRY_BYTES) for at in range(count)]
        assert b"".join(entries) == host.log_page(DISCOVERY_LOG, (1 + count) * ENTRY_BYTES)[ENTRY_BYTES:]
        with pytest.raises(CommandError):
            host.log_page(DISCOVERY_LOG, ENTRY_BYTES, (1 + count) * ENTRY_BYTES)
    listed = (entry for entry in entries if entry[256:512].rstrip(b"\0") == NQN.encode())
    return {(entry[512:768].decode().strip(), int(entry[32:64])) for entry in listed}


@pytest.mark.own_network
def test_discovery_lists_only_addresses_that_the_host_can_use(start_target):
    run("ip", "address", "add", OUTSIDE, "dev", "lo")
    config = one_volume(4420)
    listeners = ["127.0.0.1:4421", "0.0.0.0:4420", f"{OUTSIDE}:4422"]
    config["subsystems"][0] |= {"listeners": listeners, "allow_any_host": True}
    start_target(Served, config=config)
    assert discovered(OUTSIDE, 4420) == discovered(OUTSIDE, 4422) == {(OUTSIDE, 4420), (OUTSIDE, 4422)}
    assert discovered("127.0.0.1", 4420) == {("127.0.0.1", 4420), ("127.0.0.1", 4421), (OUTSIDE, 4422)}


def test_the_health_log_counts_and_the_write_cache_stays_on(start_target):
    target = start_target(Served, config=one_volume(free_port()))
    with Host(target.subsystem()) as host:
        for block in range(200):
            host.write(block * BLOCK, bytes(BLOCK))
        host.read(0, BLOCK)
        log = host.log_page(HEALTH_LOG, 512)
        assert struct.unpack_from("<BHBB", log) == (0, 298, 100, 10)
        assert struct.unpack_from("<8Q", log, 32)[::2] == (1, 2, 1, 200)
        assert host.log_page(HEALTH_LOG, 16, 80) == log[80:96]
        host.admin(SET_FEATURES, WRITE_CACHE, 1)
        with pytest.raises(CommandError) as refused:
            host.admin(SET_FEATURES, WRITE_CACHE, 0)
        assert refused.value.status == NOT_CHANGEABLE


def test_no_limit_on_discards_is_stated_where_a_namespace_has_none(target, tmp_path):
    disk = devices.aio(target, "disk", devices.sparse_file(tmp_path / "disk.img", MIB))
    with Host(target.export(disk)) as host:
        assert host.identify_command_set()[4:8] == bytes(4)
