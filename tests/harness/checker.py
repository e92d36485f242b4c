"""I/O with many commands in flight, in which every read is checked against a model.

A change waits for the commands in flight on its sectors, and a read for the changes. Commands on
different sectors of one 4 KiB block do run together.
"""

import contextlib
import itertools
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from .host import CommandError, Host
from .model import ZEROES, Model
from .nvme_tcp import LOST, Command
from .units import BLOCK, KIB
from .wait import wait_until


@dataclass(frozen=True)
class Mix:
    """A random workload. The kinds of command are weights."""

    read: float = 50
    write: float = 45
    fua: float = 2
    zero: float = 2
    flush: float = 0.2
    unmap: float = 0
    most_bytes: int = 64 * KIB
    """Sizes range from one sector to this, and small ones are the most common."""
    span_bytes: int | None = None
    """How much of the disk is used; by default all."""
    hot_share: float = 0.3
    """The share of commands that go to the first sixteenth of the span."""


WRITES_4K = Mix(read=0, fua=0, zero=0, flush=0, most_bytes=BLOCK, hot_share=0)
READS_4K = Mix(write=0, fua=0, zero=0, flush=0, most_bytes=BLOCK, hot_share=0)


class Checker:
    """Drives one host. A failed command raises, unless `tolerant` is set; wrong data always does."""

    def __init__(self, host: Host, model: Model, depth: int = 32, seed: int = 1) -> None:
        self.host = host
        self.model = model
        self.depth = depth
        self.tolerant = False
        self.succeeded = 0
        self.failed = 0
        self.lost = 0
        self.moved_bytes = 0
        self._random = random.Random(seed)
        self._busy: dict[Command, tuple[range, bool]] = {}

    def read(self, offset: int, size: int) -> None:
        """Starts a read."""

        def check(command: Command) -> None:
            if command.status == 0:
                self.model.check(offset, command.data)

        self._submit(self.host.reading(offset, size), self.model.sectors(offset, size), False, check)

    def write(self, offset: int, size: int, fua: bool = False) -> None:
        """Starts a write of new data."""
        sectors = self.model.sectors(offset, size)
        version = self.model.new_version(sectors)
        command = self.host.writing(offset, self.model.content(sectors, version), fua)
        self._change(command, sectors, version, self.model.acknowledged)

    def zero(self, offset: int, size: int) -> None:
        """Starts a write of zeroes."""
        sectors = self.model.sectors(offset, size)
        self._change(self.host.zeroing(offset, size), sectors, ZEROES, self.model.acknowledged)

    def unmap(self, offset: int, size: int) -> None:
        """Starts an unmap, after which a sector holds what it held, or what the model says is uncovered."""
        sectors = self.model.sectors(offset, size)

        def record(command: Command) -> None:
            note = self.model.perhaps if command.status in (0, LOST) else self.model.failed
            for uncovered in self.model.uncovered(sectors):
                note(*uncovered)

        self._submit(self.host.unmapping(offset, size), sectors, True, record)

    def _change(
        self, command: Command, sectors: range, version: int, done: Callable[[range, int], None]
    ) -> None:
        outcomes = {0: done, LOST: self.model.perhaps}

        def record(command: Command) -> None:
            outcomes.get(command.status or 0, self.model.failed)(sectors, version)

        self._submit(command, sectors, True, record)

    def _submit(
        self, command: Command, sectors: range, changes: bool, then: Callable[[Command], None]
    ) -> None:
        def end(_: Command) -> None:
            del self._busy[command]
            then(command)
            self._count(command)

        self.host.drain(self.depth - 1)
        while any(
            other.start < sectors.stop and sectors.start < other.stop and (changes or other_changes)
            for other, other_changes in self._busy.values()
        ):
            self.host.poll()
        command.on_end = end
        self._busy[command] = (sectors, changes)
        self.host.submit(command)

    def _count(self, command: Command) -> None:
        if command.status == 0:
            self.succeeded += 1
            self.moved_bytes += len(command.payload) + command.read_bytes
        elif not self.tolerant:
            raise CommandError(command)
        elif command.status == LOST:
            self.lost += 1
        else:
            self.failed += 1

    def step(self, mix: Mix) -> None:
        """Starts one random command."""
        sector_bytes = self.model.sector_bytes
        span = (mix.span_bytes or self.model.size_bytes) // sector_bytes
        if self._random.random() < mix.hot_share:
            span = max(span // 16, 1)
        count = min(round((mix.most_bytes // sector_bytes) ** self._random.random()), span)
        offset, size = self._random.randint(0, span - count) * sector_bytes, count * sector_bytes
        kinds: Sequence[Callable[[], None]] = (
            lambda: self.read(offset, size),
            lambda: self.write(offset, size),
            lambda: self.write(offset, size, fua=True),
            lambda: self.zero(offset, size),
            lambda: self.unmap(offset, size),
            lambda: self._submit(self.host.flushing(), range(0), False, lambda _: None),
        )
        weights = (mix.read, mix.write, mix.fua, mix.zero, mix.unmap, mix.flush)
        self._random.choices(kinds, weights)[0]()

    def run(self, mix: Mix, commands: int) -> None:
        """Runs random commands to their end."""
        for _ in range(commands):
            self.step(mix)
        self.host.drain()

    def fill(self, offset: int = 0, size: int | None = None, step: int = 64 * KIB) -> None:
        """Writes a range, by default the whole disk."""
        self._sweep(self.write, offset, size, step)

    def verify(self, offset: int = 0, size: int | None = None, step: int = 64 * KIB) -> None:
        """Reads a range, by default the whole disk."""
        self._sweep(self.read, offset, size, step)

    def _sweep(self, start: Callable[[int, int], None], offset: int, size: int | None, step: int) -> None:
        end = self.model.size_bytes if size is None else offset + size
        for at, until in itertools.pairwise([*range(offset, end, step), end]):
            start(at, until - at)
        self.host.drain()

    @contextlib.contextmanager
    def load(self, mix: Mix) -> Iterator[Callable[[int], None]]:
        """Runs `mix` in a thread for the length of a `with` block, or until the connection ends.

        It yields a function that waits until that many more commands have ended.
        """
        stop = threading.Event()

        def work() -> None:
            while not stop.is_set() and self.host.connected:
                self.step(mix)
            self.host.drain()

        def advance(commands: int) -> None:
            goal = self.succeeded + self.failed + commands
            wait_until(lambda: worker.done() or self.succeeded + self.failed >= goal, "the load")
            if worker.done():
                worker.result()
                raise ConnectionError("the load lost its connection")

        with ThreadPoolExecutor(1) as pool:
            worker = pool.submit(work)
            try:
                advance(self.depth)
                yield advance
            finally:
                stop.set()
            worker.result()
