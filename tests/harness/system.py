"""Loop devices, mounts and mount namespaces. They need root.

A device or a mount that a target still uses at the end of its context goes when that target does.
"""

import contextlib
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

from .app import Argument
from .devices import sparse_file
from .paths import install_packages

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="loop devices and mounts need root")


def run(*command: Argument, **settings: Any) -> str:
    """Runs a system tool that must succeed, and returns what it printed."""
    environment = os.environ | {"PATH": f"{os.environ['PATH']}:/sbin:/usr/sbin"}
    ran = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment, **settings)
    return str(ran.stdout).strip()


@contextlib.contextmanager
def loop_device(image: Path, offset: int = 0) -> Iterator[Path]:
    """A block device on `image`."""
    device = run("losetup", "--find", "--show", "--offset", str(offset), image)
    try:
        yield Path(device)
    finally:
        run("losetup", "--detach", device)


@contextlib.contextmanager
def mount(folder: Path, *arguments: Argument) -> Iterator[Path]:
    """Makes `folder`, and mounts on it what these arguments of `mount` describe."""
    folder.mkdir(parents=True, exist_ok=True)
    run("mount", *arguments, folder)
    try:
        yield folder
    finally:
        run("umount", "--lazy", folder)


def ext4_image(path: Path, size_bytes: int) -> Path:
    """Makes a small file system without a journal, whose files have birth times."""
    install_packages("e2fsprogs", "mount")
    layout = ("-b", "4096", "-I", "256", "-N", "128", "-O", "^has_journal,^resize_inode")
    run("mkfs.ext4", "-q", *layout, sparse_file(path, size_bytes))
    return path


def with_own_mounts(script: str) -> list[Argument]:
    """The start of a command line that runs the rest in a private mount namespace, after `script`."""
    return ["unshare", "--mount", "sh", "-ec", f'{script}\nexec "$@"', "sh"]
