"""`defaults`, the schema of the file, the dashboard, and the estimate of other sizes."""

import json
import random
import re

import jsonschema
import pytest
import yaml

from harness.host import Host
from harness.paths import ROOT
from harness.prometheus import prometheus, scrape
from harness.served import Served, one_volume, refusal, several_volumes, volume_on_file, write_config, zcache
from harness.target import free_port
from harness.units import BLOCK, KIB, MIB
from harness.wait import wait_until


def test_defaults_go_to_the_volumes_that_do_not_set_them_also_at_a_reload(start_target):
    config = several_volumes(free_port(), volume_on_file("plain"), volume_on_file("own", mode="write-around"))
    target = start_target(Served, config=config | {"defaults": {"mode": "Write-Back", "cache_max": "25%"}})

    def options():
        return [(stats["mode"], stats["cache_max"]) for stats in target.volumes().values()]

    assert options() == [("write-back", "25%"), ("write-around", "25%")]
    target.config["defaults"] = {"cache_max": "8MiB"}
    target.reload()
    assert options() == [("write-through", 8 * MIB), ("write-around", 8 * MIB)]
    for key, value, words in [("eviction", "lru", "unknown key"), ("prefetch_levels", 3, "1 to 2")]:
        target.config["defaults"] = {key: value}
        assert re.search(rf"defaults\.{key}: .*{words}", target.refuse_reload())


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(zcache("schema").stdout)
    kind = jsonschema.validators.validator_for(schema)
    kind.check_schema(schema)
    return kind(schema)


def test_the_schema_takes_every_example(validator):
    pages = "".join(page.read_text() for page in ROOT.glob("docs/*.md"))
    examples = re.findall(r"^```yaml\n(.*?)^```", pages, re.MULTILINE | re.DOTALL)
    examples += [path.read_text() for path in ROOT.glob("conf/*.yaml")]
    examples.append((ROOT / "fuzz/seeds/config/every-key.yaml").read_text().replace("LRU", "lru"))
    for example in examples:
        validator.validate(yaml.safe_load(example))
    assert len(examples) > 6


@pytest.mark.parametrize(
    "mistake",
    [
        {"mdoe": "write-back"},
        {"mode": "fast"},
        {"eviction": "lru"},
        {"cache_min": "much"},
        {"pinned": [{"offset": 0}]},
        {"iops_limit": -1},
        {"uuid": None},
        {"disk": {"path": "disk.img", "size": "1G"}},
    ],
    ids=str,
)
def test_the_schema_refuses_what_the_reader_refuses(validator, tmp_path, mistake):
    config = one_volume(4420, **mistake)
    assert validator.is_valid(one_volume(4420)) and not validator.is_valid(config)
    assert next(iter(mistake)) in refusal("serve", "--check", "--config", write_config(tmp_path, config))


def read_at_random(host, count, span_bytes):
    rng = random.Random(count)
    for _ in range(count):
        host.drain(15)
        host.submit(host.reading(rng.randrange(0, span_bytes, 64 * KIB), 64 * KIB))
    host.drain()


def test_sizing_says_when_it_has_seen_too_little_and_then_draws_the_curve(start_target):
    port = free_port()
    config = one_volume(free_port(), disk={"null_device": "64MiB"}) | {"metrics": port}
    config["caches"][0]["flash"] = {"malloc": "32MiB"}
    target = start_target(Served, config=config)
    assert "too little" in target.ask("sizing") and json.loads(target.ask("sizing", "--json")) == []
    with Host(target.subsystem()) as host:
        read_at_random(host, 500, 64 * MIB)
        assert "too little for a firm estimate" in target.ask("sizing")
        read_at_random(host, 15_000, 64 * MIB)
    rows, stats = json.loads(target.ask("sizing", "--json")), target.stats("volume")
    assert [(row["cache"], row["cache_bytes"] // MIB) for row in rows] == [
        ("flash", 8 << n) for n in range(5)
    ]
    ratios = [row["hit_ratio"] for row in rows]
    assert ratios == sorted(ratios) and 0.05 < ratios[0] < 0.2 and ratios[4] > 0.88
    assert ratios[2] == pytest.approx(stats["read_hit_blocks"] / stats["read_blocks"])
    assert re.search(r"\n32 MiB +1x +[\d.]+% +now +\|█+", target.ask("sizing"))
    assert f'zcache_sizing_hit_ratio{{cache="flash",scale="0.25"}} {ratios[0]}\n' in scrape(port)


def test_every_query_of_the_dashboard_has_data_on_a_real_prometheus(start_target, tmp_path):
    port = free_port()
    config = one_volume(free_port(), pinned=[{"offset": 0, "length": "1MiB"}]) | {"metrics": port}
    target = start_target(Served, config=config)
    dashboard = json.loads((ROOT / "packaging/dashboard.json").read_text())
    queries = [query["expr"] for panel in dashboard["panels"] for query in panel["targets"]]
    for variable in dashboard["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        queries.append(f'count by ({label}) ({selector}) and on () count({{{label}!=""}})')
    queries = [re.sub(r"\$(instance|cache|volume)", ".*", query) for query in queries]
    queries = [query.replace("$__rate_interval", "1m") for query in queries]
    with prometheus(tmp_path, port) as ask, Host(target.subsystem()) as host:

        def all_have_data():
            host.unmap(2 * MIB, 30 * MIB)
            read_at_random(host, 200, 32 * MIB)
            host.write(0, bytes(BLOCK))
            queries[:] = [query for query in queries if all(it["value"][1] == "NaN" for it in ask(query))]
            return not queries

        try:
            wait_until(all_have_data, "data for every query")
        finally:
            assert queries == []
