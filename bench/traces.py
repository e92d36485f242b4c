"""The public traces that the hit-ratio benchmarks use, and a call of `zcache sim`."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from harness.paths import built

REAL = ("P2", "P6", "OLTP", "cloudphysics", "msr-hm_0")
FLAGS = {"OLTP": ["--sector-size", "4096"]}
"""The extra flags that a trace needs, because its file does not state the unit of its addresses."""
QUICK_DISK = ("--read-around", "off")
"""The flags that simulate a disk that does not seek, around whose misses nothing is read."""


def folder(text: str) -> Path:
    """Reads the argument that names the folder of traces."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a folder")
    return Path(text).resolve()


def find(traces: Path, name: str) -> list[str]:
    """The arguments of `zcache sim` for the trace called `name`, with any suffixes and in any case."""
    for path in sorted(traces.iterdir()):
        if path.name.split(".")[0].lower() == name.lower():
            return [str(path), *FLAGS.get(name, [])]
    sys.exit(f"{traces} holds no trace named {name}; docs/policies.md says which are needed")


def sim_command(*arguments: str) -> list[str]:
    """The command line of `zcache sim`."""
    return [str(built("zcache")), "sim", *arguments]


def simulate(*arguments: str) -> list[dict[str, Any]]:
    """The simulator's result for each case. If the simulator fails, this program exits with its status."""
    done = subprocess.run(sim_command(*arguments, "--json"), stdout=subprocess.PIPE, check=False)
    if done.returncode != 0:
        sys.exit(done.returncode)
    return list(json.loads(done.stdout))
