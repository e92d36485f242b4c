"""A host's view of one volume of a target that a YAML file describes."""

import contextlib
from collections.abc import Iterator

from .checker import Checker
from .host import Host
from .model import Model
from .served import Served
from .units import BLOCK, MIB
from .wait import wait_until


class Tenant:
    """What a namespace must hold, through restarts and reloads."""

    def __init__(self, target: Served, namespace: int = 1, size_bytes: int = 8 * MIB) -> None:
        self.target = target
        self.namespace = namespace
        self.model = Model(size_bytes, BLOCK, tag=namespace)

    @contextlib.contextmanager
    def connected(self, seed: int = 1) -> Iterator[Checker]:
        """A checker on a new connection."""
        with Host(self.target.subsystem(), namespace=self.namespace) as host:
            yield Checker(host, self.model, seed=seed)

    def fill(self, size_bytes: int = MIB) -> None:
        """Writes new data at the start."""
        with self.connected() as checker:
            checker.fill(0, size_bytes)

    def cache_everything(self, volume: str) -> None:
        """Caches so many blocks that a comparison of samples with the disk misses a single stale one."""
        self.fill(8 * MIB)
        self.flush()

        def is_cached() -> bool:
            self.verify()
            return bool(self.target.stats(volume)["flash_payload_bytes"] >= 8 * MIB)

        wait_until(is_cached, "the copies")

    def flush(self) -> None:
        """Flushes."""
        with self.connected() as checker:
            checker.host.flush()

    def verify(self) -> None:
        """Reads everything."""
        with self.connected() as checker:
            checker.verify()
