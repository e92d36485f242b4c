"""Checks the direction of the imports in each crate.

- Sibling modules never import each other in a circle. A module and its own children may.
- No floor of the engine imports from a floor above it, and nothing else stands beside the floors.

Test code is left out. Run it without arguments; it prints each fault and then fails.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENGINE = "engine/src"
OTHER_CRATES = ("app", "bdev-zcache/src", "control/src", "hdd/src", "sim/src", "spdk/async/src", "text/src")
FLOORS = ("basics", "device", "policy", "tables", "staging", "host_io", "recovery", "background", "testing")
"""The engine's, from the bottom up."""

Module = tuple[str, ...]
_NOT_CODE = re.compile(r'//[^\n]*|"(?:\\.|[^"\\])*"|\'"\'', re.DOTALL)
_TESTS = re.compile(r"^#\[cfg\((?:all\()?test\b[^\n]*\nmod \w+ \{.*", re.DOTALL | re.MULTILINE)
_PATH_START = re.compile(r"(?<![\w:])(?<!\(in )(?:crate|super|self)::")


def _expand(text: str, at: int) -> tuple[list[Module], int]:
    """The paths of the use tree that starts at `at`, and where it ends."""
    if name := re.compile(r"\s*(\w+|\*)(?: as \w+)?").match(text, at):
        if not text.startswith("::", name.end()):
            return [(name[1],)], name.end()
        rests, end = _expand(text, name.end() + 2)
        return [(name[1], *rest) for rest in rests or [()]], end
    paths: list[Module] = []
    while mark := re.compile(r"\s*[{,]").match(text, at):
        more, at = _expand(text, mark.end()) if text[mark.end() :].lstrip()[0] != "}" else ([], mark.end())
        paths += more
        if close := re.compile(r"\s*}").match(text, at):
            return paths, close.end()
    return paths, at


def imports_of(module: Module, source: str) -> Iterator[Module]:
    """Every path within the crate that the module's code names, from the crate's root."""
    code = _NOT_CODE.sub("", _TESTS.sub("", source))
    for start in _PATH_START.finditer(code):
        for path in _expand(code, start.start())[0]:
            base = () if path[0] == "crate" else module[: len(module) - path.count("super")]
            yield base + tuple(name for name in path if name not in ("crate", "super", "self"))


def _modules(folder: Path) -> dict[Module, Path]:
    modules = {}
    for file in sorted(folder.rglob("*.rs")):
        parts = file.relative_to(folder).with_suffix("").parts
        if parts[-1] != "tests":
            modules[parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts] = file
    return modules


def _origin(path: Module, modules: dict[Module, Path]) -> Module:
    """The module that defines what `path` names, seen through one parent's re-export."""
    module = next(path[:depth] for depth in range(len(path), -1, -1) if path[:depth] in modules)
    if len(path) > len(module):
        name, source = path[len(module)], modules[module].read_text()
        exported = re.search(
            rf"^(?:pub\S* )?use (?:self::)?(\w+)::[^;]*\b{re.escape(name)}\b", source, re.MULTILINE
        )
        if exported and (*module, exported[1]) in modules:
            return (*module, exported[1])
    return module


def faults_of(folder: Path, floors: tuple[str, ...] = ()) -> list[str]:
    """What is wrong with the imports of the crate whose source is in `folder`."""
    modules, faults = _modules(folder), []
    siblings: dict[Module, set[Module]] = {}
    for module, file in modules.items():
        if floors and module and module[0] not in floors:
            faults.append(f"{file}: it is on none of the floors {', '.join(floors)}")
            continue
        for path in imports_of(module, file.read_text()):
            origin = _origin(path, modules)
            fork = next((at for at, (a, b) in enumerate(zip(module, origin, strict=False)) if a != b), None)
            if fork is not None:
                siblings.setdefault(module[: fork + 1], set()).add(origin[: fork + 1])
            if fork == 0 and origin[0] in floors and floors.index(origin[0]) > floors.index(module[0]):
                faults.append(f"{file}: {'::'.join(path)} is on a floor above {module[0]}")
    try:
        TopologicalSorter(siblings).prepare()
    except CycleError as error:
        circle = " -> ".join("::".join(module) for module in reversed(error.args[1]))
        faults.append(f"{folder}: these modules import each other in a circle: {circle}")
    return faults


def main() -> int:
    faults = faults_of(ROOT / ENGINE, FLOORS)
    for crate in OTHER_CRATES:
        faults += faults_of(ROOT / crate)
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
