import contextlib
import random
import re

import pytest

from dcesh_ray import TopologyError
from dcesh_ray.cluster.topology import Locus, Topology, check_locus_name, read_topology
from dcesh_ray.cluster.topology import options as topology_options

SITE = """\
root: app
address: auto
wait_for_resources: 2.5
runtime_env: {env_vars: {A: a, B: b}, pip: [numpy]}
loci:
  gpu: {num_gpus: 1, accelerator_type: A100, memory: 16GiB, scheduling_strategy: SPREAD}
  app:
  edge:
    resources: {camera: 1}
    label_selector: {site: factory}
    fallback_strategy: [{label_selector: {site: "in(lab, office)"}}]
    max_restarts: 3
  workers: {replicas: 4, num_cpus: 1, runtime_env: {env_vars: {B: 1}}}
"""
SHARED = {"env_vars": {"A": "a", "B": "b"}, "pip": ["numpy"]}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, **options):
        (tmp_path / "t.yaml").write_text(text)
        return read_topology("t.yaml", **options)

    return read


def test_every_key_becomes_what_ray_takes(read):
    base = {"num_cpus": 0, "runtime_env": SHARED}
    gpu = {"num_gpus": 1, "accelerator_type": "A100", "memory": 16 * 2**30}
    edge = {
        "resources": {"camera": 1},
        "label_selector": {"site": "factory"},
        "fallback_strategy": [{"label_selector": {"site": "in(lab, office)"}}],
    }
    workers = {"num_cpus": 1, "runtime_env": SHARED | {"env_vars": {"A": "a", "B": "1"}}}
    assert read(SITE) == Topology(
        root="app",
        address="auto",
        wait_for_resources=2.5,
        runtime_env=SHARED,
        loci={
            "gpu": Locus(options=base | gpu | {"scheduling_strategy": "SPREAD"}),
            "app": Locus(options=base),
            "edge": Locus(max_restarts=3, options=base | edge),
            "workers": Locus(replicas=4, options=workers),
        },
    )


def test_ray_accepts_the_options_and_has_none_that_we_overlook(read):
    from ray._common import ray_option_utils

    for locus in read(SITE).loci.values():
        ray_option_utils.validate_actor_options(locus.options, in_options=True)
    ours = {
        *topology_options.PLACEMENT,
        *topology_options.REFUSED,
        "max_restarts",
        "max_concurrency",
        "runtime_env",
    }
    assert {key for key in ray_option_utils.actor_options if key[0] != "_"} <= ours


def test_local_leaves_out_the_address_and_placement_but_keeps_the_rest(read):
    topology = read(SITE, address="head:6379", local=True)
    assert topology.address is None
    assert topology.loci["edge"] == Locus(None, 3, {"num_cpus": 0, "runtime_env": SHARED})
    assert topology.loci["workers"].replicas == 4
    assert topology.loci["workers"].options["num_cpus"] == 0


def test_a_given_address_wins(read):
    assert read(SITE, address="head:6379").address == "head:6379"


def test_a_file_a_dict_and_a_list_say_the_same(read):
    expected = Topology(root="b", loci={"b": Locus(), "a": Locus()})
    assert read("loci:\n  b:\n  a: {}") == read("loci: [b, a]") == expected
    assert read_topology({"loci": {"b": None, "a": {}}}) == read_topology(["b", "a"]) == expected


def test_no_topology_is_an_open_one():
    assert read_topology(None) == Topology(root="main", open=True)


def test_what_yaml_would_take_for_a_boolean_or_number_is_a_name(read):
    topology = read("root: no\nloci:\n  on:\n  no:\n  1:\n  010:\n  null:\n  2024-01-01:\n")
    assert list(topology.loci) == ["on", "no", "1", "010", "null", "2024-01-01"]
    assert topology.root == "no"


@pytest.mark.parametrize(
    ("written", "size"),
    [("512MiB", 2**29), ("1.5 GB", 15 * 10**8), ("2Gi", 2**31), ("1e9", 10**9), ("010", 10)],
)
def test_memory_is_read_as_people_write_it(read, written, size):
    assert read(f"loci: {{a: {{memory: {written}}}}}").loci["a"].options["memory"] == size


def test_aliases_and_merges_work(read):
    loci = read("loci:\n  a: &a {num_cpus: 1, num_gpus: 1}\n  b: {<<: *a, num_cpus: 2}").loci
    assert loci["b"].options == {"num_cpus": 2, "num_gpus": 1}


def test_local_paths_are_fixed_when_the_topology_is_read(read, tmp_path):
    topology = read("runtime_env: {working_dir: .}\nloci: [a]")
    assert topology.runtime_env == {"working_dir": str(tmp_path)}


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(29))
MISTAKES = [
    ("loci:\n  a: {num_gpu: 1}", "2:7", "unknown key `num_gpu` in `a`; did you mean `num_gpus`?"),
    ("loci:\n  a: {num_gpus:1}", "2:7", "put a space after the colon"),
    ("locii:\n  a:", "1:1", "did you mean `loci`?"),
    ("app:\ngpu:", "1:1", "put it under `loci`"),
    ("root: gpus\nloci: [gpu]", "1:7", "unknown locus `gpus`; did you mean `gpu`?"),
    ("loci:\n  a:\n  a:", "3:3", "duplicate key `a`"),
    ("loci: [a, a]", "1:11", "duplicate locus `a`"),
    ("loci:\n  a:\n  num_cpus: 1", "3:3", "indent it under the locus"),
    ("loci:", "1:1", "at least one locus"),
    ("loci: {}", "1:7", "at least one locus"),
    ("loci: [driver]", "1:8", "`driver` is reserved"),
    ("loci: [a/0]", "1:8", "cannot contain '/'"),
    ("loci:\n  a: 3", "2:6", "`a` must be a mapping"),
    ("loci:\n  a: {num_cpus: -1}", "2:17", "0 or more, not `-1`"),
    ("loci:\n  a: {num_cpus: yes}", "2:17", "must be a number"),
    ("loci:\n  a: {num_cpus: .nan}", "2:17", "must be a number"),
    ("loci:\n  a: {num_cpus: 'one'}", "2:17", 'not the text "one"'),
    ("loci:\n  a: {num_cpus: 0.00001}", "2:17", "0.0001"),
    ("loci:\n  a: {num_gpus: 1.5}", "2:17", "a fraction of one GPU or a whole number"),
    ("loci:\n  a: {replicas: 0}", "2:17", "from 1 to 1024"),
    ("loci:\n  a: {replicas: 1.5}", "2:17", "whole number"),
    ("loci:\n  a: {max_restarts: -2}", "2:21", "-1 for no limit"),
    ("loci:\n  a: {memory: lots}", "2:15", "such as 512MiB"),
    ("loci:\n  a: {resources: {GPU: 1}}", "2:19", "`num_gpus`"),
    ("loci:\n  a: {label_selector: {site: a b}}", "2:30", "a label test"),
    ("loci:\n  a: {max_task_retries: 1}", "2:7", "a call runs at most once"),
    ("loci:\n  a: {lifetime: detached}", "2:7", "ends with the network"),
    ("loci: [a]\nruntime_env: {env_var: {}}", "2:15", "did you mean `env_vars`?"),
    ("loci: [a]\nruntime_env: {working_dir: gone}", "2:28", "does not exist"),
    ("loci: [a]\nruntime_env: {pip: [a], uv: [a]}", "2:14", "only one of `pip` and `uv`"),
    ("loci: [a]\naddress: http://head:8265", "2:10", "auto, HOST:PORT or ray://"),
    ("loci:\n\ta:", "2:1", "tab"),
    ("loci:\n\u00a0\u00a0a:", "2:1", "no-break space"),
    ("root: “a”\nloci: [a]", "1:7", "curly quotes"),
    ("loci:\n    a:\n  b:", "3:3", "check the indentation"),
    ("loci: [a,\n  b", "1:7", "expected ',' or ']'"),
    ("loci: [a]\n---\nloci: [b]", "2:1", "one YAML document"),
    ("loci: [a\x7f]", "1:9", "U+007F"),
    ('loci: ["\\UFFFFFFFF"]', "1:11", "not a character"),
    ("loci: !!python/object/apply:os.getcwd []", "1:7", "tags are not allowed"),
    ("loci: *nowhere", "1:7", "undefined alias"),
    ("loci: &self [*self]", "1:14", "inside the value that it names"),
    ("loci: " + "[" * 5000, "1:38", "nested more than 32 deep"),
    (BOMB, "16:6", "more than 100,000 values"),
    ("let x = 1 in x", "1:1", "a topology is a mapping"),
]


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(("text", "place", "says"), MISTAKES, ids=[m[2] for m in MISTAKES])
def test_a_mistake_is_shown_at_its_place(read, text, place, says, local):
    with pytest.raises(TopologyError) as caught:
        read(text, local=local)
    message, _, caret = str(caught.value).split("\n")
    assert message.startswith(f"t.yaml:{place}: ")
    assert says in message
    assert caret.strip() == "^"


@pytest.mark.parametrize(
    ("topology", "says"),
    [
        ({"loci": {"a": {"num_cpus": True}}}, "topology['loci']['a']['num_cpus']: `num_cpus` must"),
        ({"loci": {"a": {"memory": float("inf")}}}, "`memory` must be"),
        (["a", 1], "topology[1]: a locus's name is text"),
        ([], "at least one locus"),
        (3, "a topology is a mapping"),
    ],
)
def test_a_mistake_in_python_values_is_shown_by_its_subscripts(topology, says):
    with pytest.raises(TopologyError, match=re.escape(says)):
        read_topology(topology)


@pytest.mark.parametrize("name", ["", "any", "driver", "a/1", "a#1", "a b", "a\n", None])
def test_a_bad_name_is_refused(name):
    with pytest.raises(TopologyError):
        check_locus_name(name)


def test_any_damage_to_a_file_gives_a_topology_or_a_topology_error(read):
    chance = random.Random(0)
    pieces = [*"{}[]:,-&*!|>'\"#%?\n\t 0.", "<<: ", "null", "1e999", "&a ", "*a", "\u2028"]
    accepted = 0
    for _ in range(400):
        text = SITE
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(text))
            text = text[:at] + chance.choice(pieces) + text[at + chance.randint(0, 6) :]
        with contextlib.suppress(TopologyError):
            accepted += isinstance(read(text), Topology)
    assert 0 < accepted < 400


@pytest.mark.parametrize(
    ("locus", "fix"),
    [
        ({"ray_actor_options": {"num_gpus": 1}}, "directly under the locus"),
        ({"working_dir": "."}, "under `runtime_env`"),
        ({"max_ongoing_requests": 5}, "`max_concurrency`"),
        ({"num_replicas": 2}, "write `replicas`"),
        ({"replicas": 2, "max_replicas": 3}, "takes the place of `replicas`"),
        ({"min_replicas": 0}, "needs `max_replicas`"),
        ({"min_replicas": 3, "max_replicas": 2}, "from 3 to 1024"),
        ({"dial_in": True, "num_gpus": 1}, "does not place this locus"),
        ({"dial_in": "sure"}, "true or false"),
        ({"storage_path": "ftp://host/x"}, "a folder, or a URL"),
        ({"checkpoint_interval": "5m"}, "a number, 0 or more"),
    ],
)
def test_keys_from_serve_and_keys_that_do_not_fit_together_name_their_fix(locus, fix):
    with pytest.raises(TopologyError, match=fix):
        read_topology({"loci": {"A": locus}})


def test_a_number_may_be_text_as_templates_and_variables_give_it(read):
    plain = "loci:\n  a: {num_cpus: 0.5, replicas: 2, max_restarts: -1, memory: 1000}"
    assert read(re.sub(r": ([-.\d]+)", r': "\1"', plain)) == read(plain)
    assert read_topology({"loci": {"a": {"replicas": "2"}}}).loci["a"].replicas == 2
    inner = read("runtime_env: {config: {a: '1', b: 1}}\nloci: [a]").runtime_env["config"]
    assert inner == {"a": "1", "b": 1}
