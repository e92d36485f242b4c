"""Many caches, volumes and queues fit the defaults, and a config past a limit is refused at once."""

import contextlib
import resource

import pytest

from harness.host import Host
from harness.served import (
    Served,
    cache_on_file,
    refusal,
    several_caches,
    volume_on_file,
    write_config,
    zcache,
)
from harness.target import free_port
from harness.units import BLOCK


class WithDefaultMemory(Served):
    def command(self):
        command = list(super().command())
        at = command.index("--memory")
        return command[:at] + command[at + 2 :]


def caches(count, volumes):
    """Deals the volumes out to the caches."""
    return [
        cache_on_file(f"c{c}", *(volume_on_file(f"v{v}") for v in range(c, volumes, count)))
        for c in range(count)
    ]


def test_60_disks_on_32_caches_serve_32_hosts_of_64_queues(start_target):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    target = start_target(WithDefaultMemory, config=several_caches(free_port(), *caches(32, 60)))
    with contextlib.ExitStack() as stack:
        hosts = [stack.enter_context(Host(target.subsystem(), 64, 1 + number)) for number in range(32)]
        for number, host in enumerate(hosts):
            host.write(0, bytes([number]) * BLOCK)
        assert [host.read(0, BLOCK)[0] for host in hosts] == list(range(32))
    assert len(target.volumes()) == 60 and not target.faults()


@pytest.mark.parametrize(
    ("count", "volumes", "message"),
    [(1, 257, "caches[0].volumes[256]: a cache has at most 256 volumes"), (121, 121, "at most 120 caches")],
)
def test_a_config_past_a_limit_is_refused_before_a_file_is_made(tmp_path, count, volumes, message):
    config = write_config(tmp_path, several_caches(free_port(), *caches(count, volumes)))
    for flags in (["--check"], ["--rpc-socket", tmp_path / "socket"]):
        assert message in refusal("serve", "--config", config, *flags)
    assert not list(tmp_path.glob("*.img"))


def test_a_check_names_the_memory_and_the_descriptors_that_are_lacking(tmp_path):
    config = write_config(
        tmp_path, several_caches(free_port(), *caches(32, 60)) | {"memory": "1GiB", "hugepages": False}
    )

    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (100, 100))

    warnings = zcache("serve", "--check", "--config", config, preexec_fn=limit).stderr
    assert "raise `memory`" in warnings and "LimitNOFILE" in warnings
