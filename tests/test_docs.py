"""The manual against the product: its commands run, its examples load, and it leaves nothing out."""

import json
import os
import re
import signal
import subprocess

import pytest

from harness.app import App
from harness.host import Host
from harness.paths import ROOT, built, spdk_folder
from harness.served import READY, Served, one_volume, zcache
from harness.target import Export, free_port
from harness.units import BLOCK, MIB
from harness.wait import wait_until

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
README = (ROOT / "README.md").read_text()
REFERENCE = (ROOT / "docs/reference.md").read_text()


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


class Demo(App):
    """What `make run` runs once it has built, in a home folder of its own."""

    def __init__(self, folder):
        super().__init__(folder, "demo")
        self.environment |= {"HOME": str(folder), "ZCACHE_RPC_SOCKET": str(self.socket)}
        self.environment |= {"SPDK_DIR": str(spdk_folder() or "")}
        (folder / "target").mkdir()
        (folder / "target/release").symlink_to(built("zcache").parent)
        for name in ("conf", "scripts"):
            (folder / name).symlink_to(ROOT / name)

    def command(self):
        make = blocks(README, "sh")[0].split()
        plan = subprocess.check_output([*make, "--dry-run", "--no-print-directory"], cwd=ROOT, text=True)
        return ["sh", "-c", plan.splitlines()[-1]]


@pytest.mark.own_network
def test_the_readme_gets_a_user_running_and_a_second_run_is_warm(start_target):
    demo = start_target(Demo)
    wait_until(lambda: "nvme connect" in demo.log(), "the demo")
    connect = re.search(r"nvme connect -t tcp -a 127.0.0.1 -s (\d+) -n (\S+)", demo.log())
    assert connect[0] in (ROOT / "docs/getting-started.md").read_text()
    export, data = Export(int(connect[1]), connect[2]), b"d" * 16 * BLOCK
    with Host(export) as host:
        assert host.size_bytes == 8192 * MIB
        host.write(0, data)
    wait_until(lambda: demo.stats("demo")["cached_blocks"] == 16, "the blocks to be cached")

    script = ["sh", "-ec", blocks(README, "sh")[1]]
    shown = subprocess.check_output(script, cwd=demo.folder, env=os.environ | demo.environment, text=True)
    assert "write-through" in shown and '"mode": "write-back"' in shown

    demo.stop(signal.SIGINT)
    demo.start()
    wait_until(lambda: demo.log().count(READY) == 2, "the second run")
    with Host(export) as host:
        assert host.read(0, len(data)) == data
    assert demo.stats("demo")["read_hit_blocks"] == 16


def test_the_readme_names_real_make_targets():
    for target in set(re.findall(r"`make ([a-z-]+)`", README)):
        subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_load(page, tmp_path):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        goal = page.parent / path if path else page
        assert goal.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", goal.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    for example in blocks(text, "yaml"):
        if re.search("^caches:", example, re.MULTILINE):
            (tmp_path / "example.yaml").write_text(example)
            ran = zcache("serve", "--check", "--config", tmp_path / "example.yaml")
            assert ran.returncode == 0, ran.stderr


def test_the_reference_has_every_command_method_option_and_statistic(start_target):
    target = start_target(Served, config=one_volume(free_port()))
    commands = re.findall(r"^  ([a-z]+) ", zcache("--help").stdout, re.MULTILINE)
    names = [f"zcache {command}" for command in commands if command != "help"]
    names += [method for method in target.rpc("rpc_get_methods") if "zcache" in method]
    names += json.loads(target.ask("status", "--json"))[0]
    names += target.rpc("bdev_zcache_get_zones", name="volume")[0]
    assert [name for name in names if not re.search(rf"`{name}\b", REFERENCE)] == []


def test_the_references_rpc_example_runs(target):
    script = blocks(REFERENCE, "sh")[0].replace("rpc.py", f"rpc.py -s {target.socket}")
    subprocess.run(["sh", "-ec", script], cwd=ROOT, check=True)
    assert target.stats("data")["mode"] == "write-around"
