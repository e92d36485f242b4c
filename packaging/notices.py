"""Prints the licences of zcache and of everything that is linked into its binary.

Usage: notices.py SPDK_TREE, from the root of the checkout. The tree is empty for an installed SPDK.
"""

import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

C_LIBRARIES = {
    "SPDK": ["LICENSE", "licenses/bsd-3-clause.txt", "licenses/bsd-2-clause.txt"],
    "DPDK": ["dpdk/license/README", "dpdk/license/bsd-3-clause.txt"],
    "ISA-L": ["isa-l/LICENSE"],
    "ISA-L Crypto": ["isa-l-crypto/LICENSE"],
}
NOTICE_PREFIXES = ("license", "licence", "copying", "copyright", "notice", "unlicense")


def cargo(*arguments: str) -> str:
    return subprocess.run(["cargo", *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def crates() -> Iterator[tuple[str, list[Path]]]:
    """Each linked crate with its licence's name, and the notices that it ships."""
    tree = cargo("tree", "--package", "zcache", "--edges", "normal,no-proc-macro", "--prefix", "none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = cargo("metadata", "--format-version", "1", "--filter-platform", "host-tuple")
    for package in json.loads(metadata)["packages"]:
        if package["source"] and (package["name"], f"v{package['version']}") in linked:
            files = sorted(Path(package["manifest_path"]).parent.iterdir())
            notices = [file for file in files if file.name.lower().startswith(NOTICE_PREFIXES)]
            yield f"{package['name']} {package['version']} ({package['license']})", notices


def main() -> None:
    spdk = sys.argv[1]
    parts = [("zcache", [Path("LICENSE")])]
    parts += [(name, [Path(spdk, file) for file in files if spdk]) for name, files in C_LIBRARIES.items()]
    owners: dict[str, list[str]] = defaultdict(list)
    for name, files in [*parts, *crates()]:
        texts = [file.read_text(errors="replace").strip() for file in files if file.is_file()]
        for text in texts or ["The licence's text is with the source."]:
            owners[text].append(name)
    for text, names in owners.items():
        print("=" * 80, *names, "-" * 80, text, "", sep="\n")


if __name__ == "__main__":
    main()
