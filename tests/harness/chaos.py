"""Operators and accidents that act on one target at the same time, while hosts check its data.

The seed fixes what each thread chooses, but not how the threads interleave. A command may be refused, or
find no target, because of what another thread does. It must still end.
"""

import contextlib
import functools
import os
import random
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .files import away
from .model import Model
from .roaming import BufferedModel, Hazards, RoamingHost
from .rpc import RpcError
from .served import Served, zcache
from .target import Export, free_port
from .units import BLOCK, KIB, MIB
from .wait import PATIENCE_S, wait_until

MODES = ("write-through", "write-back", "write-around", "write-only", "write-invalidate", "pass-through")
LARGEST_DISK_BYTES = 24 * MIB
ERRORS_SHOW_S = 10

Action = Callable[[random.Random], bool]
"""Returns whether it took effect."""


class Chaos:
    """Takes a started target. Its devices must be files without `create`, and its namespaces be pinned."""

    def __init__(self, target: Served, seed: int) -> None:
        self.target = target
        self.seed = seed
        self.counts = Counter[str]()
        self._caches = target.config["caches"]
        self._subsystems = target.config["subsystems"]
        self._exports = {each["name"]: (it, each) for it in self._subsystems for each in it["volumes"]}
        self._volumes = {name: target.entry(name) for name in self._exports}
        self._homes = {volume["name"]: cache for cache in self._caches for volume in cache["volumes"]}
        self._left_out: set[str] = set()
        self._spare_ports = {subsystem["nqn"]: free_port() for subsystem in self._subsystems}
        self._hazards, self._flash_losses = Hazards(), Hazards()
        self._ending = threading.Event()
        self._editing, self._counting = threading.Lock(), threading.Lock()
        self._restarting, self._starting = threading.Lock(), threading.Lock()
        self._devices = {
            name: threading.Lock() for name in [*self._volumes, *(c["name"] for c in self._caches)]
        }
        self.hosts = {name: self._host(name, tag) for tag, name in enumerate(self._volumes, start=1)}

    def _host(self, name: str, tag: int) -> RoamingHost:
        volume, (subsystem, export) = self._volumes[name], self._exports[name]
        shape = (self._disk(name).stat().st_size, volume["disk"].get("block_size", BLOCK), tag)
        model = BufferedModel(*shape, self._hazards) if volume.get("write_buffer_mib") else Model(*shape)
        model.cannot_unmap()

        def exports() -> list[Export]:
            return [Export(port, subsystem["nqn"]) for port in subsystem["listeners"]]

        return RoamingHost(exports, export["nsid"], model, f"{self.seed} {name}")

    def run(self, seconds: float) -> None:
        """Lets everything happen for this long, or until something goes wrong."""
        losses = [self.lose_disk, self.lose_disk, self.lose_flash]
        edits = [self.add_or_remove_volume, self.move_volume, self.change_listeners]
        commands = [self.detach, self.grow_disk, self.set_mode, self.set_limits]
        crews = [(losses, 6.0), (losses, 6.0), (edits, 2.0), (edits, 2.0), (commands, 1.0)]
        jobs = [functools.partial(host.run, self._ending) for host in self.hosts.values()]
        jobs += [functools.partial(self._act, number, *crew) for number, crew in enumerate(crews)]
        timer = threading.Timer(seconds, self._ending.set)
        with ThreadPoolExecutor(len(jobs)) as pool:
            threads = [pool.submit(job) for job in jobs]
            for thread in threads:
                thread.add_done_callback(lambda _: self._ending.set())
            timer.start()
            try:
                # A target ends with the thread that started it, so restarts stay on this one.
                self._act(len(crews), [self.stop, self.kill], 12.0)
            finally:
                self._ending.set()
                timer.cancel()
        self._check_alive()
        for thread in threads:
            thread.result()

    def _act(self, number: int, actions: Sequence[Action], longest_pause_s: float) -> None:
        chance = random.Random(f"{self.seed} {number}")
        while True:
            for action in chance.sample(actions, len(actions)):
                if self._ending.wait(chance.uniform(0, longest_pause_s)):
                    return
                outcome = "" if action(chance) else " (in vain)"
                with self._counting:
                    self.counts[action.__name__ + outcome] += 1

    def calm_down(self) -> None:
        """Puts every volume back into the file, and waits until all are served without a fault."""
        self._left_out.clear()

        def is_calm() -> bool:
            time.sleep(0.5)
            self._check_alive()
            return self._reload() and not self.target.faults()

        try:
            wait_until(is_calm, "calm", PATIENCE_S + ERRORS_SHOW_S)
        except TimeoutError:
            raise AssertionError(f"the target does not recover:\n{self.target.ask('status')}") from None

    def report(self) -> str:
        """The seed, and what was done."""
        counts = {"actions": self.counts} | {f"host of {name}": it.counts for name, it in self.hosts.items()}
        lines = [f"{title}: {dict(sorted(each.items()))}" for title, each in counts.items()]
        return "\n".join([f"seed {self.seed}", *lines])

    def lose_disk(self, chance: random.Random) -> bool:
        name = chance.choice(sorted(self._volumes))
        with self._alone_with(name) as is_free:
            is_hazard = "write_buffer_mib" in self._volumes[name]
            return is_free and self._lose(self._disk(name), chance.uniform(0.1, 2), is_hazard)

    def lose_flash(self, chance: random.Random) -> bool:
        cache = chance.choice(self._caches)
        with self._alone_with(cache["name"]) as is_free, self._flash_losses.one():
            return is_free and self._lose(self.target.folder / cache["flash"]["path"], chance.uniform(0.1, 2))

    def _lose(self, file: Path, seconds: float, is_hazard: bool = True) -> bool:
        with contextlib.ExitStack() as loss:
            with self._starting:
                bdevs = self._query("bdev_get_bdevs") or []
                files = {it["driver_specific"].get("aio", {}).get("filename"): it["name"] for it in bdevs}
                if str(file) not in files:
                    return False
                if is_hazard:
                    loss.enter_context(self._hazards.one())
                loss.enter_context(away(file))
            is_deleted = self._query("bdev_aio_delete", name=files[str(file)])
            time.sleep(seconds)
        return bool(is_deleted)

    def grow_disk(self, chance: random.Random) -> bool:
        name = chance.choice(sorted(self._volumes))
        # A disk that changes while it is not served counts as written behind the cache's back.
        with self._restarting, self._alone_with(name) as is_free:
            if not is_free or not self._is_well(name):
                return False
            size_bytes = self._disk(name).stat().st_size + 64 * KIB
            if size_bytes <= LARGEST_DISK_BYTES:
                os.truncate(self._disk(name), size_bytes)
            return size_bytes <= LARGEST_DISK_BYTES

    def add_or_remove_volume(self, chance: random.Random) -> bool:
        name = min(self._left_out.copy(), default=chance.choice(sorted(self._volumes)))
        # A disk that is new to the file must be there, or its path counts as a mistake.
        with self._alone_with(name) as is_free:
            with self._editing:
                if not is_free or self._is_last(name):
                    return False
                self._left_out ^= {name}
            return self._reload()

    def move_volume(self, chance: random.Random) -> bool:
        name = chance.choice(sorted(self._volumes))
        with self._editing:
            if name in self._left_out or self._is_last(name):
                return False
            self._homes[name] = chance.choice([it for it in self._caches if it is not self._homes[name]])
        return self._reload()

    def change_listeners(self, chance: random.Random) -> bool:
        subsystem = chance.choice(self._subsystems)
        with self._editing:
            first, *others = subsystem["listeners"]
            subsystem["listeners"] = [first] if others else [first, self._spare_ports[subsystem["nqn"]]]
        return self._reload()

    def detach(self, chance: random.Random) -> bool:
        """The next reload or start brings the volume back."""
        return self._command("detach", chance.choice(sorted(self._volumes)))

    def set_mode(self, chance: random.Random) -> bool:
        return self._command("set", chance.choice(sorted(self._volumes)), f"mode={chance.choice(MODES)}")

    def set_limits(self, chance: random.Random) -> bool:
        limits = (
            f"iops_limit={chance.choice([0, 2000, 9000])}",
            f"bandwidth_limit_mib={chance.choice([0, 40])}",
        )
        return self._command("set", chance.choice(sorted(self._volumes)), *limits)

    def stop(self, _: random.Random) -> bool:
        with self._restarting:
            self._check_alive()
            mark, has_faults = self._hazards.mark(), self._query("bdev_zcache_get_faults") != []
            self.target.stop()
            # A stop saves a write buffer only if its volume has its devices.
            is_hazard = has_faults or self._hazards.since(mark)
            with self._hazards.one() if is_hazard else contextlib.nullcontext():
                self._start()
        return True

    def kill(self, _: random.Random) -> bool:
        with self._restarting, self._hazards.one():
            self._check_alive()
            self.target.kill()
            self._start()
        return True

    def _start(self) -> None:
        with self._starting:
            mark = self._flash_losses.mark()
            try:
                self.target.start()
            except RuntimeError:
                # A volume cannot start on its new flash while the old one, with its dirty data, is away.
                if self.target.process.returncode != 1 or not self._flash_losses.since(mark):
                    raise
                flashes = [self.target.folder / cache["flash"]["path"] for cache in self._caches]
                wait_until(lambda: all(flash.exists() for flash in flashes), "the flashes")
                with self._counting:
                    self.counts["refused starts"] += 1
                self.target.start()

    def _check_alive(self) -> None:
        assert self.target.running, f"the target ended by itself, with {self.target.process.returncode}"

    def _reload(self) -> bool:
        with self._editing:
            names = [name for name in self._volumes if name not in self._left_out]
            for cache in self._caches:
                cache["volumes"] = [self._volumes[name] for name in names if self._homes[name] is cache]
            for it in self._subsystems:
                it["volumes"] = [self._exports[name][1] for name in names if self._exports[name][0] is it]
            self.target.save()
        return self._command("reload")

    def _is_last(self, name: str) -> bool:
        """Whether its cache or its subsystem would be empty without the volume."""
        others = self._volumes.keys() - self._left_out - {name}
        shares_cache = any(self._homes[other] is self._homes[name] for other in others)
        shares_subsystem = any(self._exports[other][0] is self._exports[name][0] for other in others)
        return name not in self._left_out and not (shares_cache and shares_subsystem)

    def _is_well(self, name: str) -> bool:
        stats, faults = self._query("bdev_zcache_get_stats", name=name), self._query("bdev_zcache_get_faults")
        return bool(stats) and faults is not None and all(fault["volume"] != name for fault in faults)

    @contextlib.contextmanager
    def _alone_with(self, device: str) -> Iterator[bool]:
        """Yields whether no other thread is at this volume's disk, or this cache's flash."""
        is_free = self._devices[device].acquire(blocking=False)
        try:
            yield is_free
        finally:
            if is_free:
                self._devices[device].release()

    def _disk(self, name: str) -> Path:
        return self.target.folder / str(self._volumes[name]["disk"]["path"])

    def _query(self, method: str, **params: Any) -> Any:
        """The result, or None if the call is refused or finds no target."""
        with contextlib.suppress(RpcError, ConnectionError, FileNotFoundError):
            return self.target.rpc(method, **params)
        return None

    def _command(self, *arguments: str) -> bool:
        ran = zcache(*arguments, "--rpc-socket", self.target.socket)
        assert ran.returncode in (0, 1), f"{arguments} ended with status {ran.returncode}:\n{ran.stderr}"
        return ran.returncode == 0
