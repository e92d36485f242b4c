"""NVMe/TCP targets on loopback: `zcache serve`, and SPDK's stock one."""

import contextlib
import itertools
import os
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from .app import App, Argument, core_mask, spdk_flags, usable_cores
from .paths import built, spdk_program
from .units import KIB, MIB

LOOPBACK = "127.0.0.1"
MOST_IO_BYTES = MIB
# Linux gives outgoing connections the ports from 32768 on. Each process starts at another place.
_PORTS = range(12_000, 32_000)
_PORT_TURNS = itertools.count(os.getpid() * 1009)


def free_port() -> int:
    """A loopback port that nothing listens on, and that no other test or outgoing connection will take."""
    for turn in itertools.islice(_PORT_TURNS, len(_PORTS)):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((LOOPBACK, _PORTS[turn % len(_PORTS)]))
            return int(probe.getsockname()[1])
    raise RuntimeError(f"all ports in {_PORTS} are in use")


@dataclass(frozen=True)
class Export:
    """A subsystem on loopback, whose first namespace is the one to use."""

    port: int
    nqn: str
    ip: str = LOOPBACK

    def address(self) -> dict[str, str]:
        """Its listener, as SPDK's RPCs spell it."""
        return {"trtype": "TCP", "adrfam": "IPv4", "traddr": LOOPBACK, "trsvcid": str(self.port)}


class Target(App):
    """`zcache serve`. It keeps its port and its state folder when it is started again.

    `cores` is a count or a list.
    """

    def __init__(
        self, folder: Path, cores: int | list[int] = 2, memory_mib: int = 1024, flags: Sequence[Argument] = ()
    ) -> None:
        super().__init__(folder, "target")
        self.cores = usable_cores(cores) if isinstance(cores, int) else cores
        self.memory_mib = memory_mib
        self.flags = list(flags)
        self.port = free_port()
        self._exports: dict[str, Export] = {}

    def command(self) -> Sequence[Argument]:
        return [
            *(built("zcache"), "serve", "--rpc-socket", self.socket),
            *("--cores", ",".join(map(str, self.cores)), "--memory", f"{self.memory_mib}MiB"),
            *self.flags,
        ]

    def start(self) -> Self:
        self._exports = {}
        return super().start()

    def export(self, bdev: str) -> Export:
        """Serves `bdev` as the only namespace of a subsystem named after it."""
        if not self.rpc("nvmf_get_transports"):
            # An I/O larger than the unit reaches the bdev in several pieces of memory.
            sizes = {"max_io_size": MOST_IO_BYTES, "io_unit_size": 128 * KIB}
            self.rpc("nvmf_create_transport", trtype="TCP", **sizes)
        export = self._exports.get(bdev)
        is_new = export is None
        if export is None:
            export = self._exports[bdev] = Export(self.port, f"nqn.2026-01.test.zcache:{bdev}")
            self.rpc("nvmf_create_subsystem", nqn=export.nqn, allow_any_host=True)
        (subsystem,) = self.rpc("nvmf_get_subsystems", nqn=export.nqn)
        if not subsystem["namespaces"]:
            namespace = {"bdev_name": bdev, "nsid": 1}
            self.rpc("nvmf_subsystem_add_ns", nqn=export.nqn, namespace=namespace)
        if is_new:
            self.rpc("nvmf_subsystem_add_listener", nqn=export.nqn, listen_address=export.address())
        return export

    def unexport(self, bdev: str) -> None:
        """Deletes the subsystem of `bdev`, which gives up its claim."""
        self.rpc("nvmf_delete_subsystem", nqn=self._exports.pop(bdev).nqn)


class StockTarget(Target):
    """SPDK's `nvmf_tgt`, or `program` if that takes the same flags."""

    program: Path | None = None

    def command(self) -> Sequence[Argument]:
        return [
            *(self.program or spdk_program("nvmf_tgt"), "--rpc-socket", self.socket),
            *("--cpumask", core_mask(self.cores), *spdk_flags(self.memory_mib), *self.flags),
        ]
