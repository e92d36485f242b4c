"""The `zcache` command, and targets that a YAML file describes."""

import contextlib
import json
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from .app import DIE_WITH_PARENT, Argument
from .paths import built
from .target import Export, Target
from .wait import PATIENCE_S, wait_until

NQN = "nqn.2026-01.test.zcache:served"
READY = "zcache is ready"


def zcache(*arguments: Argument, **settings: Any) -> subprocess.CompletedProcess[str]:
    """Runs a command that ends by itself."""
    command = [*DIE_WITH_PARENT, built("zcache"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **settings)


def refusal(*arguments: Argument, **settings: Any) -> str:
    """Runs a command that must fail in good order, and returns its message."""
    ran = zcache(*arguments, **settings)
    assert ran.returncode == 1, f"it ended with status {ran.returncode}:\n{ran.stdout}{ran.stderr}"
    return ran.stderr


def one_volume(port: int, **volume: Any) -> dict[str, Any]:
    """A config with the volume `volume` on files, exported as NQN. Streams are cached too."""
    disk = {"path": "disk.img", "create": "32MiB"}
    flash = {"path": "flash.img", "create": "64MiB", "zone_size": "1MiB"}
    volumes = [{"name": "volume", "disk": disk, "sequential_cutoff_kib": 0} | volume]
    return {
        "caches": [{"name": "flash", "flash": flash, "volumes": volumes}],
        "subsystems": [{"nqn": NQN, "volumes": [volumes[0]["name"]], "listeners": [port]}],
    }


def volume_on_file(name: str, **volume: Any) -> dict[str, Any]:
    """A volume on the file NAME.img. Streams are cached too."""
    return {
        "name": name,
        "disk": {"path": f"{name}.img", "create": "8MiB"},
        "sequential_cutoff_kib": 0,
    } | volume


def dirty_volume(name: str, **volume: Any) -> dict[str, Any]:
    """Like `volume_on_file`, in write-back. Its dirty data stays on the flash."""
    return volume_on_file(name, mode="write-back", clean_after_s=3600) | volume


def cache_on_file(name: str, *volumes: dict[str, Any]) -> dict[str, Any]:
    """A cache on the file NAME.img."""
    return {"name": name, "flash": {"path": f"{name}.img", "create": "32MiB"}, "volumes": list(volumes)}


def several_caches(port: int, *caches: dict[str, Any]) -> dict[str, Any]:
    """A config that exports all volumes of these caches as NQN."""
    names = [volume["name"] for cache in caches for volume in cache["volumes"]]
    return {"caches": list(caches), "subsystems": [{"nqn": NQN, "volumes": names, "listeners": [port]}]}


def several_volumes(port: int, *volumes: dict[str, Any]) -> dict[str, Any]:
    """Like `one_volume`, with these volumes."""
    config = one_volume(port)
    config["caches"][0]["volumes"] = list(volumes)
    config["subsystems"][0]["volumes"] = [volume["name"] for volume in volumes]
    return config


def write_config(folder: Path, config: dict[str, Any]) -> Path:
    """Saves `config` as JSON, which is YAML too. A target that reads the file meanwhile sees it whole."""
    path = folder / "zcache.yaml"
    draft = folder / "zcache.yaml.new"
    draft.write_text(json.dumps(config, indent=1))
    return draft.replace(path)


class Served(Target):
    """`zcache serve` with `config`. It counts as started once it says that it is ready.

    `launcher` goes before the command line, and must replace itself with the target.
    """

    def __init__(
        self,
        folder: Path,
        config: dict[str, Any],
        flags: Sequence[Argument] = (),
        cores: int = 1,
        launcher: Sequence[Argument] = (),
        state: Path | None = None,
    ) -> None:
        super().__init__(folder, cores=cores)
        self.launcher = launcher
        self.environment["STATE_DIRECTORY"] = str(state or folder)
        self.config = config
        self.config_path = write_config(folder, config)
        self.flags = ["--config", self.config_path, *flags]

    def command(self) -> Sequence[Argument]:
        return [*self.launcher, *super().command()]

    def start(self) -> Self:
        starts = self.log().count(READY) if self.log_path.exists() else 0
        super().start()
        wait_until(
            lambda: self._answers() and self.log().count(READY) > starts,
            "the target to be ready",
            self.start_patience_s,
        )
        return self

    def subsystem(self, index: int = 0) -> Export:
        """A subsystem of the config, at its first listener, which must be a bare port."""
        subsystem = self.config["subsystems"][index]
        return Export(subsystem["listeners"][0], subsystem["nqn"])

    def ask(self, *arguments: Argument) -> str:
        """Runs a subcommand on this target, and returns what it printed."""
        ran = zcache(*arguments, "--rpc-socket", self.socket)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    def save(self) -> None:
        """Writes `self.config` to the file."""
        write_config(self.folder, self.config)

    def reload(self) -> None:
        """Saves the config, and applies it."""
        self.save()
        self.ask("reload")

    def refuse_reload(self) -> str:
        """Saves a config that must be refused, and returns the message."""
        self.save()
        return refusal("reload", "--rpc-socket", self.socket)

    def refuse_start(self) -> str:
        """Saves a config on which a start must end with status 1, and returns what that start printed."""
        self.save()
        last, printed = self._process, len(self.log())
        with contextlib.suppress(RuntimeError):
            self.start()
        self.kill()
        refused, self._process = self.process, last
        assert READY not in self.log()[printed:], "the start was not refused"
        assert refused.returncode == 1, self.log()[printed:]
        # The folder is named after the test, so its name may hold any word that the test looks for.
        return self.log()[printed:].replace(str(self.folder), ".")

    @contextlib.contextmanager
    def reloading(self) -> Iterator[subprocess.Popen[str]]:
        """Saves the config, and runs `zcache reload` meanwhile. Its errors are in `stdout` too."""
        self.save()
        command = [*DIE_WITH_PARENT, str(built("zcache")), "reload", "--rpc-socket", str(self.socket)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as reload:
            try:
                yield reload
            finally:
                reload.kill()

    def entry(self, name: str) -> Any:
        """The part of the config that describes a volume."""
        volumes = (volume for cache in self.config["caches"] for volume in cache["volumes"])
        return next(volume for volume in volumes if volume["name"] == name)

    def take_out(self, name: str) -> None:
        """Takes a volume out of the config."""
        for cache in self.config["caches"]:
            cache["volumes"] = [volume for volume in cache["volumes"] if volume["name"] != name]
        for subsystem in self.config["subsystems"]:
            subsystem["volumes"] = [volume for volume in subsystem["volumes"] if volume != name]

    def restart(self) -> None:
        """Kills the target, and starts it on the config as it is now."""
        self.kill()
        self.save()
        self.start()

    def volumes(self) -> dict[str, Any]:
        """The statistics of the volumes that are served, by name."""
        return {stats["name"]: stats for stats in self.rpc("bdev_zcache_get_stats")}

    def namespaces(self, index: int = 0) -> dict[str, int]:
        """The number of each volume that a subsystem exports."""
        (subsystem,) = self.rpc("nvmf_get_subsystems", nqn=self.subsystem(index).nqn)
        return {namespace["bdev_name"]: namespace["nsid"] for namespace in subsystem["namespaces"]}
