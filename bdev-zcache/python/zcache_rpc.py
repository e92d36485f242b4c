"""A plugin for SPDK's rpc.py, with a subcommand for each of zcache's JSON-RPC methods.

Put this folder on PYTHONPATH and run `rpc.py --plugin zcache_rpc`. The target judges every value,
so the valid ones are not repeated here.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

Parameter = tuple[str, dict[str, Any]]


def number_or_word(text: str) -> int | float | str:
    """Reads a value that is a number or a keyword."""
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def value(name: str, summary: str, convert: Callable[[str], object] = str) -> Parameter:
    return name, {"type": convert, "help": summary}


def required(name: str, summary: str) -> Parameter:
    return name, {"required": True, "help": summary}


def switch(name: str, summary: str) -> Parameter:
    return name, {"action": argparse.BooleanOptionalAction, "help": summary}


NAME: Parameter = ("name", {"help": "the volume"})
CACHE_BDEV = required("cache_bdev", "the flash")
SHORT_FLAGS = {"cache_bdev": ["-c"], "backing_bdev": ["-b"], "mode": ["-m"], "force": ["-f"]}

VOLUME_OPTIONS = [
    value("mode", "how reads and writes use the cache, such as write-through or write-back"),
    value("sequential_cutoff_kib", "a stream this long bypasses the cache; 0 caches every stream", int),
    value("miss_cost", "what a miss costs beside other volumes: a number, or measured", number_or_word),
    value("read_around", "auto or off: whether a miss of a disk that seeks also reads the blocks around it"),
    value("prefetch", "what is read ahead"),
    value("prefetch_threshold", "the least weight of an edge that patterns follows", int),
    value("prefetch_levels", "whether patterns follows only regions (1), or single reads too (2)", int),
    value("write_buffer_mib", "memory that holds acknowledged writes until a flush", int),
    value("write_buffer_policy", "the order in which the write buffer drains"),
    value("write_buffer_equation", "the write weight of 2wpr: 8, 11 or 12", int),
    value("write_buffer_age_ms", "how long a block may stay dirty in the write buffer", int),
    value("clean_after_s", "how long dirty data waits: a number of seconds, or auto", number_or_word),
    value("iops_limit", "the most reads and writes in a second; 0 for no limit", int),
    value("bandwidth_limit_mib", "the most MiB read and written in a second; 0 for no limit", int),
    value("cache_min", "the least that eviction leaves the volume: a size, or a share such as 25%%"),
    value("cache_max", "the most that the volume may hold: a size, or a share such as 25%%; 0 for no limit"),
    value("pinned", 'the ranges that stay cached, in JSON: [{"offset": 0, "length": "1GiB"}]', json.loads),
    value("mirror", "the flash that holds a second copy of the dirty data; an empty name for none"),
    value("unmirrored_mode", "write-through or write-back: the mode while the volume lacks its mirror"),
]
WEAR_OPTIONS = [
    value("compaction", "auto or off: whether blocks are copied out of zones that are mostly dead"),
    value("read_buffer_mib", "memory for blocks that were read on a guess, or auto", number_or_word),
    value("write_budget", "flash writes for each day: a size such as 2TB, or none"),
]
CACHE_OPTIONS = [
    value("placement", "how blocks are sorted into zones"),
    value("chunk_kib", "the piece of a disk that a chunk sampler tracks as one", int),
    value("sampler_kib", "the size of a chunk sampler", int),
    value("eviction", "how the zone to evict is picked"),
    value("admission", "which misses are cached"),
    switch("verify_checksums", "check blocks read from the flash; null devices need it off"),
    *WEAR_OPTIONS,
]
LOAD_SWITCHES = [
    switch("abandon_dirty", "give up dirty data that a change of flash has cut off from the disk"),
    switch("format", "erase whatever the flash holds"),
    switch("salvage", "load a damaged cache, giving up the dirty blocks that cannot be placed"),
    switch("scratch", "the volume's data may be lost at a stop: allow write-back on a flash in memory"),
]
METHODS: dict[str, tuple[str, list[Parameter]]] = {
    "bdev_zcache_create": (
        "Cache a disk, loading the cache that the flash holds",
        [
            NAME,
            CACHE_BDEV,
            required("backing_bdev", "the disk"),
            value("uuid", "the UUID of a new volume"),
            value("disk_id", "a lasting name for a disk that has no identity of its own"),
            switch("accept_disk", "vouch that this is the disk that the cache recorded"),
            value("offset", "where the volume starts on the disk: a size, or bcache"),
            switch("stand_in", "the flash is a stand-in for a missing one: serve a clean disk alone"),
            *LOAD_SWITCHES,
            *VOLUME_OPTIONS,
            *CACHE_OPTIONS,
        ],
    ),
    "bdev_zcache_move": (
        "Clean a volume and move it to another flash, while its hosts go on",
        [NAME, CACHE_BDEV, *LOAD_SWITCHES, *VOLUME_OPTIONS, *CACHE_OPTIONS],
    ),
    "bdev_zcache_delete": (
        "Clean a volume and detach it from its cache",
        [NAME, switch("force", "give up dirty data")],
    ),
    "bdev_zcache_get_stats": (
        "Show statistics",
        [("name", {"nargs": "?", "help": "the volume; all of them if left out"})],
    ),
    "bdev_zcache_get_zones": ("Show the zones of a volume's cache", [NAME]),
    "bdev_zcache_get_sizing": ("Estimate each cache's hit ratio at other sizes", []),
    "bdev_zcache_set_options": ("Change options while I/O runs", [NAME, *VOLUME_OPTIONS, *WEAR_OPTIONS]),
    "bdev_zcache_get_faults": ("List what is wrong now", []),
    "bdev_zcache_warm": (
        "Start reading a range of a volume into the cache",
        [
            NAME,
            value("offset", "the first byte", int),
            value("length", "in bytes; by default, up to the volume's end", int),
        ],
    ),
    "zcache_reload": (
        "Apply the config file of `zcache serve` again",
        [switch("report", "also return the changes"), switch("dry_run", "report, and change nothing")],
    ),
    "bdev_zcache_clean": ("Start writing all dirty data to the disk", [NAME]),
    "bdev_zcache_verify": ("Start comparing clean copies with the disk, and drop those that differ", [NAME]),
    "bdev_zcache_forget": (
        "Drop an absent volume from a cache, with its dirty data",
        [("name", {"help": "any attached volume of the cache"}), required("volume", "the absent volume")],
    ),
    "bdev_zcache_check": (
        "Report on a cache that is not loaded, without writing to it",
        [CACHE_BDEV],
    ),
}


def caller(method: str, names: list[str]) -> Callable[[argparse.Namespace], None]:
    """Makes the function that sends `method` with those of `names` that were given."""

    def call(args: argparse.Namespace) -> None:
        given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
        result = args.client.call(method, given)
        if isinstance(result, str):
            print(result)
        elif isinstance(result, dict | list):
            print(json.dumps(result, indent=2))

    return call


def spdk_rpc_plugin_initialize(subparsers: Any) -> None:
    """The entry point that rpc.py calls."""
    for method, (summary, own) in METHODS.items():
        parameters = [*own, switch("refusal_as_result", "return a refusal as a result, with its kind")]
        parser = subparsers.add_parser(method, help=summary, description=summary)
        for name, settings in parameters:
            flags = [name] if name == "name" else [*SHORT_FLAGS.get(name, []), "--" + name.replace("_", "-")]
            parser.add_argument(*flags, **settings)
        parser.set_defaults(func=caller(method, [name for name, _ in parameters]))
