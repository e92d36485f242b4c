"""Hosts' programs that each keep some commands in flight, and time them."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from harness.host import CommandError, Host
from harness.nvme_tcp import Command

STALL_S = 0.005


@dataclass
class Actor:
    """Sends its commands in order, `depth` at a time. The figures are those of its last run."""

    commands: Iterator[Command]
    depth: int = 1
    latencies_s: list[float] = field(default_factory=list)
    elapsed_s: float = 0
    in_flight: int = 0

    @property
    def rate(self) -> float:
        """Commands for each second."""
        return len(self.latencies_s) / self.elapsed_s

    @property
    def stalled_percent(self) -> float:
        """The share of the time that it waited for commands that took over 5 ms. Its depth must be 1."""
        return 100 * sum(latency for latency in self.latencies_s if latency > STALL_S) / self.elapsed_s

    def percentile_ms(self, percent: float) -> float:
        """The latency that this share of its commands stayed within."""
        return 1000 * sorted(self.latencies_s)[math.ceil(len(self.latencies_s) * percent / 100) - 1]


def endless(command: Callable[[], Command], depth: int = 1) -> Actor:
    """An actor that never runs out of commands."""
    return Actor((command() for _ in itertools.count()), depth)


def run(host: Host, seconds: float, *actors: Actor) -> None:
    """Runs the actors until the time is up or the first has no more commands, and then waits for the rest."""
    began = time.perf_counter()
    is_running = True

    def send(actor: Actor, command: Command) -> None:
        sent = time.perf_counter()

        def on_end(_: Command) -> None:
            if command.status != 0:
                raise CommandError(command)
            now = time.perf_counter()
            actor.latencies_s.append(now - sent)
            actor.elapsed_s = now - began
            actor.in_flight -= 1

        command.on_end = on_end
        actor.in_flight += 1
        host.submit(command)

    for actor in actors:
        actor.latencies_s = []
    while is_running and time.perf_counter() < began + seconds:
        for actor in actors:
            for command in itertools.islice(actor.commands, actor.depth - actor.in_flight):
                send(actor, command)
        is_running = actors[0].in_flight == actors[0].depth
        if host.in_flight:
            host.poll()
    host.drain()
