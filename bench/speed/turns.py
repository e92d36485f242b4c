"""Rates measured in turns that are much shorter than the swings in the machine's speed.

Every contender's load runs without end, and its processes are stopped with SIGSTOP between its turns. The
rate comes from the volume's own counters and the reactor's clock, as `bdev_get_iostat` gives them.
"""

import os
import random
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass

from harness.app import App, usable_cores
from harness.wait import wait_until

from .measure import Result, Sample, Series, Settings
from .subjects import VOLUME
from .traffic import Audit

TURN_S = 0.04
SETTLE_S = 0.008
"""The start of a turn is not measured: the CPU caches hold another contender's data."""

Processes = list[subprocess.Popen[bytes]]


@dataclass(frozen=True)
class Entrant:
    """A process that is not started yet. `prepare` warms it up, and `load` keeps its volume busy."""

    name: str
    app: App
    prepare: Callable[[], Audit]
    load: Callable[[], AbstractContextManager[Processes]]
    """Gives the processes other than `app` that make the load."""


def _read(app: App) -> tuple[int, float]:
    """The I/Os that the volume has done, and the time in seconds."""
    reply = app.rpc("bdev_get_iostat", name=VOLUME)
    (volume,) = reply["bdevs"]
    return volume["num_read_ops"] + volume["num_write_ops"], reply["ticks"] / reply["tick_rate"]


def wait_for_io(app: App) -> None:
    """Returns once a load that has just been started is under way."""
    before, _ = _read(app)
    wait_until(lambda: _read(app)[0] > before + 1000, "the load to start")


@contextmanager
def _awake(processes: Processes) -> Iterator[None]:
    for process in processes:
        process.send_signal(signal.SIGCONT)
    yield
    for process in reversed(processes):
        process.send_signal(signal.SIGSTOP)


@contextmanager
def _off_the_first_core() -> Iterator[None]:
    """Keeps this process from pausing a target's first core, on whose background work the other relies."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores - set(usable_cores(1)) or cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


@dataclass
class _Runner:
    name: str
    app: App
    audit: Audit
    processes: Processes
    ios: int = 0
    seconds: float = 0.0

    def take_turn(self) -> None:
        with _awake(self.processes):
            time.sleep(SETTLE_S)
            first_ios, began = _read(self.app)
            time.sleep(TURN_S)
            last_ios, ended = _read(self.app)
        self.ios += last_ios - first_ios
        self.seconds += ended - began

    def end_round(self) -> Sample:
        if self.ios == 0:
            raise RuntimeError(f"{self.name} did no I/O in a whole round:\n{self.app.log()[-2000:]}")
        sample = Sample(self.ios / self.seconds)
        self.ios, self.seconds = 0, 0.0
        with _awake(self.processes):
            self.audit.judge(sample)
        return sample


def in_short_turns(entrants: Iterable[Entrant], settings: Settings) -> Result:
    """In each round, measures each entrant for `settings.seconds`, in turns whose order is shuffled."""
    with ExitStack() as running:
        ready = []
        for entrant in entrants:
            with _awake([running.enter_context(entrant.app).process]):
                ready.append((entrant, entrant.prepare()))
        # The loads start only now, since a connection would time out while another entrant warms up.
        runners = []
        for entrant, audit in ready:
            processes = [entrant.app.process]
            with _awake(processes):
                processes += running.enter_context(entrant.load())
                audit.begin()
            runners.append(_Runner(entrant.name, entrant.app, audit, processes))
        result = {runner.name: Series() for runner in runners}
        order = random.Random(0)
        running.enter_context(_off_the_first_core())
        for _ in range(settings.rounds):
            for _ in range(round(settings.seconds / TURN_S)):
                for runner in order.sample(runners, len(runners)):
                    runner.take_turn()
            for runner in runners:
                result[runner.name].samples.append(runner.end_round())
        return result
