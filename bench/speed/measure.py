"""Side-by-side measurement: every contender is set up once, and then they take turns in rounds.

A reactor spins even when idle, so each process is stopped with SIGSTOP between its turns. A ratio is
the median of the ratios within each round, which cancels slow drift in the machine's speed.
"""

import signal
import statistics
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from harness.app import App

from .subjects import Subject

MOST_WARM_UP_RUNS = 60


@dataclass(frozen=True)
class Settings:
    """How one case is run."""

    folder: Path
    subjects: list[Subject]
    seconds: int
    rounds: int

    def subjects_for(self, takes_passthru: bool) -> list[Subject]:
        """The subjects of a case."""
        return [subject for subject in self.subjects if takes_passthru or subject is not Subject.PASSTHRU]


@dataclass
class Sample:
    """One measurement. `problems` says how its I/O differed from what the case claims."""

    iops: float
    figures: dict[str, float] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Contender:
    """A process that is not started yet, and a function that makes it ready to be measured."""

    name: str
    app: App
    prepare: Callable[[], Callable[[int], Sample]]


@dataclass
class Series:
    """A contender's samples, one for each round."""

    samples: list[Sample] = field(default_factory=list)

    @property
    def iops(self) -> list[float]:
        """The rate of each round."""
        return [sample.iops for sample in self.samples]

    @property
    def median_iops(self) -> float:
        """The median rate."""
        return statistics.median(self.iops)

    @property
    def spread(self) -> float:
        """The range of the rates, as a share of their median. It shows how the machine's speed varied."""
        return (max(self.iops) - min(self.iops)) / self.median_iops

    @property
    def figures(self) -> dict[str, float]:
        """The median of each further figure."""
        names = dict.fromkeys(name for each in self.samples for name in each.figures)
        return {name: statistics.median(each.figures.get(name, 0) for each in self.samples) for name in names}

    @property
    def problems(self) -> list[str]:
        """Every problem, with its round."""
        rounds = enumerate(self.samples, 1)
        return [f"round {number}: {text}" for number, sample in rounds for text in sample.problems]

    def ratios(self, other: "Series") -> list[float]:
        """The rate of each round over that of `other`."""
        return [mine / theirs for mine, theirs in zip(self.iops, other.iops, strict=True)]


Result = dict[str, Series]


def warm_up(run: Callable[[int], Sample], least_ios: float) -> None:
    """Runs until `least_ios` are done, and then until a run passes its checks or patience ends."""
    done = 0.0
    for _ in range(MOST_WARM_UP_RUNS):
        sample = run(1)
        done += sample.iops
        if done >= least_ios and not sample.problems:
            return


def in_turn(contenders: Iterable[Contender], settings: Settings) -> Result:
    """Gives each contender one whole run in each round, for figures that only a tool's report has."""
    with ExitStack() as running:
        ready = []
        for contender in contenders:
            process = running.enter_context(contender.app).process
            ready.append((contender.name, process, contender.prepare()))
            process.send_signal(signal.SIGSTOP)
        result = {name: Series() for name, _, _ in ready}
        for _ in range(settings.rounds):
            for name, process, run in ready:
                process.send_signal(signal.SIGCONT)
                result[name].samples.append(run(settings.seconds))
                process.send_signal(signal.SIGSTOP)
            ready.append(ready.pop(0))
        return result
