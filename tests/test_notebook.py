"""A real kernel. One notebook is run once, the example first, and each test reads its own cells."""

import os
import signal
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLE = Path(__file__).parents[1] / "examples" / "train.ipynb"

CELLS = {
    "load": """
import concurrent.futures, sys, time
model = None
@dc.at("gpu")
def load():
    global model
    model = [os.getpid()]
    return os.getpid()
pid = load()
""",
    "define": "@dc.at('gpu')\ndef use(): return 'old', model == [pid]\nuse()",
    "define again": "@dc.at('gpu')\ndef use(): return 'new', model == [pid]\nuse()",
    "connect again": "net = dc.connect(['gpu'])\nuse()",
    "submit": """
@dc.at("gpu")
def slow(is_let_go):
    while not is_let_go():
        time.sleep(0.01)
    print("from the job")
    return "finished"
let_go = []
job = dc.submit(slow, lambda: bool(let_go))
""",
    "meanwhile": """
@dc.at("gpu")
def talk(callback):
    print("before")
    callback()
    print("after")
talk(lambda: print("between"))
job.done()
""",
    "await": """
let_go.append(True)
jobs = [dc.submit(dc.at("gpu")(abs), -n) for n in range(3)]
concurrent.futures.wait(jobs)
await job, sorted(j.result() for j in concurrent.futures.as_completed(jobs))
""",
    "error": "@dc.at('gpu')\ndef divide(n):\n    return 1 // n  # the culprit\ndivide(0)",
    "interrupt": """
@dc.at("gpu")
def spin():
    try:
        print("interrupt me")
        while True:
            pass
    finally:
        model.append("unwound")
spin()
""",
    "after the interrupt": "dc.at('gpu')(lambda: model[1:])()",
    "progress": "dc.parmap(dc.at('gpu')(abs), range(5), progress=True)",
    "extension": "%load_ext dcesh_ray\nlimit = 2\nseen = []\nnote = seen.append",
    "magic": "%%dcesh\nnote(here()); filter(λn. n > limit, range(5))",
    "magic's effect": "seen",
    "magic error": "%%dcesh\n1 +\nlimt",
    "class": "class Point: pass\ntype(dc.at('gpu')(lambda p: p)(Point())) is Point",
    "trace": "with net.trace() as trace:\n    use()\ntrace",
    "display": """
class Rich:
    def _repr_html_(self): return "<b>rich</b>"
@dc.at("gpu")
def present():
    from IPython.display import Markdown, display as imported
    display(Rich())
    imported(Markdown("*also*"))
present()
""",
    "update": """
@dc.at("gpu")
def count_up():
    display("epoch 1", display_id=True).update("epoch 2")
count_up()
""",
    "plot": """
@dc.at("gpu")
def draw(numbers):
    import matplotlib.pyplot as plt
    plt.plot(numbers)
draw([3, 2, 1])
draw([1, 2, 3])
""",
    "module": """
%load_ext autoreload
%autoreload 2
import pathlib
STEPS = '''
import dcesh_ray as dc
model, SIZE = None, {size}
def plain(): return {n}
@dc.at("gpu")
def keep():
    global model
    model = "kept" * 300_000
@dc.at("gpu")
def step(): return {n}, model and model[:4]
@dc.at("gpu")
class Server:
    def answer(self): return {n}
'''
def edit(n, size):
    pathlib.Path("steps.py").write_text(STEPS.format(n=n, size=size))
    os.utime("steps.py", (time.time() + n, time.time() + n))
edit(1, 0)
import steps
from steps import Server, keep, plain, step
keep()
server = Server()
look = dc.at("gpu")(lambda: (plain(), steps.plain()))
results = [(step(), look(), server.answer())]
""",
    "edit a function": "edit(20, 0)",
    "edit a constant": "results.append((step(), look(), server.answer()))\nedit(300, 1)",
    "edited": "results.append((step(), look(), server.answer()))\nprint(results)",
    "read a module": """
pathlib.Path("rates.py").write_text("BY_YEAR, BY_DAY = {}, {}")
import rates
by_year, by_day = dc.at("gpu")(lambda: rates.BY_YEAR), dc.at("gpu")(lambda: rates.BY_DAY)
by_year(), by_day()
""",
    "alter it": "rates.BY_YEAR[1] = 2",
    "read it again": "by_year()",
    "alter it between calls": """
before = str(by_day())
rates.BY_DAY[1] = 2
print(before, dc.at("gpu")(lambda: str(rates.BY_DAY))())
""",
    "other topology": "dc.connect(['<b>&'])",
    "old actor": """
import psutil
psutil.pid_exists(pid) and psutil.Process(pid).status() != "zombie"
""",
}


class Client(NotebookClient):
    def output(self, outs, msg, display_id, cell_index):
        # That this arrives while its cell still runs shows that prints come as they happen.
        if "interrupt me" in msg["content"].get("text", ""):
            os.kill(self.km.provisioner.pid, signal.SIGINT)
        return super().output(outs, msg, display_id, cell_index)


@pytest.fixture(scope="module")
def outputs(ray_address, tmp_path_factory):
    notebook = nbformat.read(EXAMPLE, 4)
    example = [cell for cell in notebook.cells if cell.cell_type == "code"]
    cells = {name: nbformat.v4.new_code_cell(source) for name, source in CELLS.items()}
    notebook.cells += cells.values()
    folder = {"metadata": {"path": tmp_path_factory.mktemp("notebook")}}
    client = Client(notebook, timeout=60, allow_errors=True, resources=folder)
    client.execute(env=os.environ | {"RAY_ADDRESS": ray_address, "TOPOLOGY": ""})
    found = {name: cell.outputs for name, cell in cells.items()}
    return found | {"example": [output for cell in example for output in cell.outputs]}


def printed(outputs):
    return "".join(output.text for output in outputs if output.output_type == "stream")


def shown(outputs, kind="text/plain"):
    (result,) = (output for output in outputs if output.output_type != "stream")
    return result["data"][kind] if "data" in result else "\n".join(result.traceback)


def test_the_example_trains_plots_and_loads_its_data_once(outputs):
    lines = printed(outputs["example"]).splitlines()
    assert lines[:2] == ["loading the digits on gpu", "90% reached"]
    assert [line[:-1] for line in lines[2:]] == ["the loss has settled, at accuracy 0.9"]
    assert "image/png" in outputs["example"][-1].data


def test_running_a_def_or_the_connect_cell_again_keeps_the_state(outputs):
    results = [shown(outputs[name]) for name in ("define", "define again", "connect again")]
    assert results == ["('old', True)", "('new', True)", "('new', True)"]


def test_another_topology_frees_the_old_actors_and_shows_as_an_escaped_table(outputs):
    assert "&lt;b&gt;&amp;" in shown(outputs["other topology"], "text/html")
    assert shown(outputs["old actor"]) == "False"


def test_prints_appear_in_the_cell_that_made_the_call(outputs):
    assert printed(outputs["meanwhile"]) == "before\nbetween\nafter\n"
    assert "from the job" not in printed(outputs["await"])


def test_a_job_goes_on_between_cells_and_can_be_awaited(outputs):
    assert shown(outputs["meanwhile"]) == "False"
    assert shown(outputs["await"]) == "('finished', [0, 1, 2])"


def test_a_traceback_shows_the_cells_lines_and_none_of_ours(outputs):
    text = shown(outputs["error"])
    assert "the culprit" in text
    assert "divide @ gpu" in text
    assert "dcesh_ray" not in text


def test_an_interrupt_unwinds_the_node_which_keeps_its_state(outputs):
    assert outputs["interrupt"][-1].ename == "KeyboardInterrupt"
    assert shown(outputs["after the interrupt"]) == "['unwound']"


def test_the_cell_magic_sees_the_notebooks_variables(outputs):
    assert (shown(outputs["magic"]), shown(outputs["magic's effect"])) == ("[3, 4]", "['gpu']")
    error = outputs["magic error"][-1]
    assert ":3:1:" in error.evalue
    assert "did you mean `limit`" in error.evalue
    assert "dcesh_ray/" not in "".join(error.traceback)


def test_a_notebooks_class_a_progress_bar_and_a_trace_work(outputs):
    assert shown(outputs["class"]) == "True"
    assert "5/5" in printed(outputs["progress"]) or "0/5" in str(outputs["progress"])
    assert "<svg" in shown(outputs["trace"], "text/html")


def test_what_a_node_displays_shows_in_the_cell_that_made_the_call(outputs):
    first, second = (output.data for output in outputs["display"])
    assert (first["text/html"], second["text/markdown"]) == ("<b>rich</b>", "*also*")


def test_a_display_is_updated_and_a_plot_shows_once_at_the_end_of_its_cell(outputs):
    assert [output.data["text/plain"] for output in outputs["update"]] == ["'epoch 2'"]
    assert ["image/png" in output.data for output in outputs["plot"]] == [True]


def test_under_autoreload_the_next_cell_runs_the_new_code_and_the_model_stays(outputs):
    expected = [((n, "kept"), (n, n), n) for n in (1, 20, 300)]
    assert printed(outputs["edited"]) == f"{expected}\n"


def test_a_modules_global_that_a_cell_changes_in_place_is_followed(outputs):
    assert shown(outputs["read it again"]) == "{1: 2}"
    assert printed(outputs["alter it between calls"]) == "{} {1: 2}\n"
