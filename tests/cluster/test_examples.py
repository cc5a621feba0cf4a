import pytest

from tests.examples import EXAMPLES, SCRIPTS

RUN_ALL = f"""
    import runpy
    from pathlib import Path

    examples = Path({str(EXAMPLES)!r})
    os.environ.update(TOPOLOGY=CLUSTER + "/gpu-edge.yaml", MPLBACKEND="agg")
    os.environ["RAY_ADDRESS"], space = sys.argv[1], {{"__name__": "__main__"}}
    for cell in json.loads((examples / "train.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), space)
    for name, (topology, _) in {SCRIPTS!r}.items():
        sys.argv = [name, f"{{CLUSTER}}/{{topology}}"]
        runpy.run_path(str(examples / name), run_name="__main__")
    print(dc.connect(CLUSTER + "/pool.yaml").run(examples / "queens.dcesh"))
"""


@pytest.mark.timeout(300)
@pytest.mark.heavy
def test_the_examples_run_unchanged_on_their_topologies(site):
    done = site.run([*site.driver(RUN_ALL), site.address])
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("loading the digits on gpu\n90% reached\nthe loss has settled")
    assert done.stdout.endswith("".join(output for _, output in SCRIPTS.values()) + "92\n")
