"""A host that keeps checked I/O on one volume, and connects again whenever it must."""

import contextlib
import random
import threading
from collections import Counter
from collections.abc import Callable, Iterator

from .checker import Checker, Mix
from .host import CommandError, Host
from .model import Model
from .target import Export

MIX = Mix(unmap=0.5, flush=0)
BATCH_COMMANDS = 40
DEPTH = 8


class Hazards:
    """Counts the events that may empty a write buffer: kills, and the loss of a device."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._begun = self._ended = 0

    @contextlib.contextmanager
    def one(self) -> Iterator[None]:
        """The span of an event."""
        with self._lock:
            self._begun += 1
        yield
        with self._lock:
            self._ended += 1

    def mark(self) -> int:
        """This moment, for `since`."""
        return self._ended

    def since(self, mark: int) -> bool:
        """Whether an event was under way at any time since `mark`."""
        return self._begun > mark


class BufferedModel(Model):
    """A disk behind a write buffer. After a hazard, a sector may hold anything since the last flush."""

    def __init__(self, size_bytes: int, sector_bytes: int, tag: int, hazards: Hazards) -> None:
        super().__init__(size_bytes, sector_bytes, tag)
        self._hazards = hazards
        self._mark = hazards.mark()
        self._replaced: dict[int, set[int]] = {}

    def acknowledged(self, sectors: range, version: int) -> None:
        for sector in sectors:
            self._replaced.setdefault(sector, set()).update(self.legal(sector))
        super().acknowledged(sectors, version)

    def perhaps(self, sectors: range, version: int) -> None:
        # A read cannot settle such a sector, since it may see a version that only the buffer holds.
        super().perhaps(sectors, version)
        self._unsteady.update(sectors)

    def check(self, offset: int, data: bytes | bytearray) -> None:
        self._allow_losses()
        super().check(offset, data)

    def rest(self, is_flushed: bool) -> None:
        """Call it while no command is in flight."""
        mark = self._hazards.mark()
        self._allow_losses()
        self._mark = mark
        if is_flushed:
            self._replaced.clear()

    def _allow_losses(self) -> None:
        while self._replaced and self._hazards.since(self._mark):
            sector, versions = self._replaced.popitem()
            for version in versions:
                self.failed(range(sector, sector + 1), version)


class RoamingHost:
    """Any command may fail or be lost, but none may return wrong data or go unanswered."""

    def __init__(self, exports: Callable[[], list[Export]], namespace: int, model: Model, seed: str) -> None:
        self.model = model
        self.counts = Counter[str]()
        self._exports = exports
        self._namespace = namespace
        self._random = random.Random(seed)

    def run(self, ending: threading.Event) -> None:
        """Sends commands until `ending` is set."""
        while not ending.wait(0.05):
            with contextlib.suppress(ConnectionError, CommandError), self._connected() as checker:
                self._work(checker, ending)

    def verify(self) -> None:
        """Reads everything, and every read must succeed."""
        with self._connected() as checker:
            checker.verify()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[Checker]:
        with Host(self._random.choice(self._exports()), namespace=self._namespace) as host:
            if not host.size_bytes:
                raise ConnectionError(f"there is no namespace {self._namespace}")
            assert host.size_bytes >= self.model.size_bytes, "the volume has shrunk"
            self.model.grow(host.size_bytes)
            self._rest(is_flushed=False)
            yield Checker(host, self.model, DEPTH, seed=self._random.getrandbits(32))

    def _work(self, checker: Checker, ending: threading.Event) -> None:
        checker.tolerant = True
        try:
            while not (checker.failed or checker.lost or ending.wait(0.005) or self._random.random() < 0.01):
                checker.run(MIX, BATCH_COMMANDS)
                if is_flushed := self._random.random() < 0.1:
                    checker.host.flush()
                self._rest(is_flushed)
        finally:
            self.counts.update(
                connections=1, good=checker.succeeded, failed=checker.failed, lost=checker.lost
            )

    def _rest(self, is_flushed: bool) -> None:
        if isinstance(self.model, BufferedModel):
            self.model.rest(is_flushed)
