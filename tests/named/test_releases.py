"""A job, a shared value and a sturdy handle run with the modules that they were made with."""

import textwrap

import pytest

pytestmark = [pytest.mark.heavy, pytest.mark.timeout(400)]

TOPOLOGY = {
    "loci": {
        "serve": {"max_restarts": -1},
        "other": {"max_restarts": -1},
        "threads": {"max_concurrency": 4},
    }
}

APP = """
    import enum, importlib, threading, time
    import dcesh_ray as dc
    from svc import helper

    class Mode(enum.Enum):
        FAST = "VERSION"

    def versions():
        import lazy
        from . import late
        plugin = importlib.import_module("svc." + "plugin")
        return {"VERSION", helper.version(), lazy.version(), late.version(), plugin.version()}

    @dc.at("other")
    def elsewhere():
        return versions()

    class Base:
        def predict(self):
            inline = dc.at("other")(lambda: versions())
            return "".join(versions() | elsewhere() | inline())

        def helps(self):
            return helper.version()

        def is_fast(self, mode):
            return mode is Mode.FAST

        def in_a_thread(self, pause):
            found = []
            thread = threading.Thread(target=lambda: found.extend(versions()))
            thread.start()
            thread.join()
            time.sleep(pause)
            return "".join(found), Mode.FAST

    @dc.at("serve", rebuild=True, retries=2)
    class Rebuilt(Base): pass

    @dc.at("serve")
    class Plain(Base): pass

    @dc.at("serve", retries=2)
    class Saved(Base): pass

    @dc.at("threads", rebuild=True)
    class Threaded(Base): pass

    @dc.at("serve")
    def function():
        return Base().predict()

    @dc.at("serve")
    def job(shared, gate):
        while gate not in shared:
            time.sleep(0.05)
        return Base().predict()
"""

VERSION = "def version(): return 'VERSION'"
FILES = {"svc/__init__": "", "svc/app": textwrap.dedent(APP), "lazy": VERSION}
# A folder that has a library's name is no package of the user's.
FILES["ray/notes"] = ""
FILES |= {f"svc/{name}": VERSION for name in ("helper", "late", "plugin")}

RESTART = """
        def restart(*loci):
            for locus in loci:
                dc.submit(dc.at(locus)(os._exit), 1).exception()
"""


@pytest.fixture(scope="module")
def run(laptop):
    laptop.run(f"dc.connect({TOPOLOGY}, name='releases')")

    def run(code, version=None, place=None, **more):
        """Run a script in a checkout of that version, which is deleted afterwards."""
        place = place or version or "client"
        files = {name: text.replace("VERSION", version) for name, text in FILES.items() if version}
        script = "net = dc.connect(name='releases')\n" + textwrap.dedent(RESTART)
        script += "from svc import app\n" * bool(version) + textwrap.dedent(code)
        done = laptop.run(script, place, **files, **more)
        laptop.remove(place)
        assert done.stderr == "" or "restart(" in code, done.stderr
        return done.stdout.split()

    return run


DEPLOY = """
    made = app.Rebuilt(), app.Plain(), app.Threaded(), app.function
    for kind, value in zip(("rebuilt", "plain", "threaded", "function"), made):
        net.shared[kind + app.Mode.FAST.value] = value
    net.start("job" + app.Mode.FAST.value, app.job, net.shared, "go")
"""


@pytest.fixture(scope="module")
def deployed(run):
    run(DEPLOY, "v1")
    run(DEPLOY, "v2")


def test_two_versions_run_on_one_locus_though_their_deployers_have_left(run, deployed):
    code = """
        net.shared["go"] = True
        for kind in ("rebuilt", "plain", "threaded"):
            print(*(net.shared[kind + each].predict() for each in ("v1", "v2", "v1")))
        print(*(net.shared["function" + each]() for each in ("v1", "v2", "v1")))
        print(*(net.shared["job" + each].result() for each in ("v1", "v2", "v1")))
    """
    assert run(code) == ["v1", "v2", "v1"] * 5


def test_threads_of_two_versions_run_at_once_and_copy_their_own_classes(run, deployed):
    code = """
        models = [net.shared["threaded" + each] for each in ("v1", "v2") * 20]
        jobs = [dc.submit(lambda m=model: m.in_a_thread(0.01)[0]) for model in models[1::2]]
        old = [dc.submit(model.predict) for model in models[::2]]
        print({job.result() for job in jobs}, {job.result() for job in old})
        print(models[1].in_a_thread(0)[1] is app.Mode.FAST, models[1].is_fast(app.Mode.FAST))
        print(app.function())
    """
    assert run(code, "v2", "colleague") == ["{'v2'}", "{'v1'}", "True", "True", "v2"]


def test_each_version_is_rebuilt_with_its_own_modules(run, deployed):
    code = """
        restart("serve", "other")
        print(*(net.shared["rebuilt" + each].predict() for each in ("v1", "v2", "v1")))
    """
    assert run(code) == ["v1", "v2", "v1"]


REDEPLOY = """
        def redeploy(version):
            import importlib, pathlib
            for file in pathlib.Path(__file__).parent.rglob("*.py"):
                if file.name != "program.py":
                    file.write_text(re.sub(r"v\\d+", version, file.read_text()))
            for name in ("lazy", "svc.late", "svc.plugin", "svc.helper", "svc.app"):
                importlib.reload(importlib.import_module(name))
        import re
"""


def test_a_held_value_outlasts_the_next_deployment_and_a_driver_follows_its_reloads(run):
    code = """
        net.shared["model"], net.shared["ref"] = app.Rebuilt(), app.Plain()
        job = net.start("old", app.job, net.shared, "later")
        model, ref, own = net.shared["model"], net.shared["ref"], app.Plain()
        print(app.function())
        redeploy("v4")
        net.shared["model"], net.shared["ref"] = app.Rebuilt(), app.Plain()
        net.shared["later"] = True
        print(app.function(), net.shared["model"].predict(), net.shared["ref"].predict())
        print(model.predict(), ref.predict(), job.result())
        try:
            own.predict()
        except dc.DceshError as error:
            print("Make or open the object again" in str(error))
        restart("serve")
        print(model.predict(), net.shared["model"].predict())
    """
    found = run(REDEPLOY + code, "v3")
    assert found == ["v3", "v4", "v4", "v4", "v3", "v3", "v3", "True", "v3", "v4"]


def test_a_client_keeps_its_handles_when_their_names_are_assigned_again(run, laptop):
    deploy = "net.shared['model'], net.shared['ref'] = app.Rebuilt(), app.Plain()"
    run(deploy, "v5")
    client = """
        shared = dc.connect(name="releases").shared
        model, ref = shared["model"], shared["ref"]
        print("read")
        input()
        print(model.predict(), ref.predict(), shared["model"].predict())
        dc.submit(dc.at("serve")(os._exit), 1).exception()
        print(model.predict())
    """
    with laptop.start(client) as process:
        try:
            assert process.stdout.readline() == "read\n"
            run(deploy, "v6")
            found, errors = process.communicate("\n", timeout=100)
        finally:
            process.kill()
    assert found.split() == ["v5", "v5", "v6", "v5"], errors


def test_a_durable_object_meets_the_class_of_its_latest_opener(run):
    deploy = "net.shared['saved' + app.Mode.FAST.value] = dc.durable('saved', app.Saved)"
    run(deploy, "v7")
    run(deploy, "v8")
    code = """
        old, new = net.shared["savedv7"], net.shared["savedv8"]
        print(old.predict(), new.predict())
        restart("serve")
        print(old.predict(), new.predict(), old.predict())
    """
    assert run(code) == ["v8"] * 5


def test_one_text_is_one_module_for_a_job_and_for_the_objects_of_its_driver(run):
    code = """
        check = dc.at("serve")(lambda it: (it.is_fast(app.Mode.FAST), isinstance(it, app.Base)))
        print(*net.start("same", check, app.Plain()).result())
    """
    assert run(code, "v9") == ["True", "True"]


def test_a_file_that_the_code_cannot_import_stays_behind_and_the_error_says_so(run):
    code = """
        import importlib
        job = net.start("secret", dc.at("serve")(lambda: importlib.import_module("keys")))
        print(type(job.exception()).__name__, "Import `keys` in the driver" in str(job.exception()))
        print(dc.at("serve")(lambda: importlib.import_module("keys").KEY)())
        job = net.start("secret", dc.at("other")(lambda: __import__("unused")))
        print(type(job.exception()).__name__)
    """
    found = run(code, keys="KEY = 1", unused="")
    assert found == ["ModuleNotFoundError", "True", "1", "ModuleNotFoundError"]


def test_memory_is_flat_over_many_deployments_from_one_driver(run):
    code = """
        import psutil, ray
        ask = net._driver._keeper.__ray_call__.remote(lambda _: os.getpid())
        processes = [psutil.Process(pid) for pid in (ray.get(ask), dc.at("serve")(os.getpid)())]
        # A version that stayed would take 1.25 MiB.
        with open(app.helper.__file__, "a") as file:
            file.write("\\nTABLE = b'x' * 2**20\\n#" + "x" * 2**18)
        def deploy(numbers):
            for number in numbers:
                redeploy(version := f"v{number}")
                net.shared["model"] = app.Rebuilt()
                assert net.shared["model"].predict() == version
                assert net.start("job", app.function).result() == version
            time.sleep(1)
            return [each.memory_full_info().uss for each in processes]
        before, after = deploy(range(100, 130)), deploy(range(130, 170))
        print(*((b - a) // 2**20 for a, b in zip(before, after)))
    """
    keeper, locus = map(int, run(REDEPLOY + code, "v99"))
    assert max(keeper, locus) < 20, (keeper, locus)


def test_a_class_that_was_not_reloaded_gets_the_new_helper_and_its_old_object_keeps_the_old(run):
    code = """
        import importlib, pathlib
        class InScript(app.Base): pass
        makers = app.Rebuilt, dc.at("serve", rebuild=True)(InScript)
        net.shared["models"] = [make() for make in makers]
        old = net.shared["models"]
        pathlib.Path(app.helper.__file__).write_text("def version(): return 'new'")
        importlib.reload(app.helper)
        net.shared["models"] = [make() for make in makers]
        for _ in range(2):
            print(*(it.helps() for it in (*old, *net.shared["models"])))
            restart("serve", "other")
    """
    assert run(code, "v0") == ["v0", "v0", "new", "new"] * 2


def test_a_later_driver_sees_the_lines_of_a_notebooks_cell_in_a_traceback(run, laptop):
    run("""
        from IPython import InteractiveShell
        shell = InteractiveShell.instance(user_ns={"dc": dc, "net": net})
        shell.run_cell("@dc.at('serve')\\ndef fail():\\n    return 1 / 0  # in a cell")
        shell.run_cell("net.shared['fail'] = fail; net.start('cell', fail).exception();")
    """)
    code = """
        import traceback
        error = dc.submit(net.shared["fail"]).exception()
        print("in a cell" in "".join(traceback.format_exception(error)))
    """
    assert run(code) == ["True"]
    assert "return 1 / 0  # in a cell" in laptop.dcesh("logs", "releases", "cell").stdout


EDIT = """
        import importlib, pathlib
        def edit(name, text, reloads=True):
            pathlib.Path(__file__).with_name(name).write_text(text)
            if reloads:
                importlib.reload(sys.modules[name.removesuffix(".py")])
"""


def test_a_file_that_a_release_has_had_stays_as_it_was_until_it_is_reloaded(run):
    code = """
        own, job = app.Plain(), net.start("edited", app.job, net.shared, "edits")
        (pathlib.Path(app.__file__).parents[1] / "lazy.py").write_text("version = lambda: 'new'")
        print(app.function(), net.start("again", app.function).result(), own.predict())
        net.shared["edits"] = True
        print(job.result())
    """
    assert run(EDIT + code, "va") == ["va"] * 4


def test_a_package_that_one_driver_has_partly_reloaded_is_not_given_to_the_next(run):
    modules = {"label": "from base import value\nLABEL = value()"}
    call = "print(dc.at('other')(lambda: importlib.import_module('label').LABEL)())"
    first = f"""
        import base
        {call}
        edit("base.py", "def value(): return 2")
        dc.at("other")(int)()
    """
    assert run(EDIT + first, base="def value(): return 1", **modules) == ["1"]
    assert run(f"import importlib; {call}", base="def value(): return 2", **modules) == ["2"]


def test_two_versions_of_a_plugin_do_not_share_the_registry_that_they_fill(run):
    code = """
        @dc.at("other")
        def registered():
            import plug, core
            return core.TABLE["f"]()
        net.shared["plug" + sys.argv[0][-12]] = registered
        print(*(net.shared[name]() for name in net.shared if name.startswith("plug")))
    """
    for number, found in (1, ["1"]), (2, ["1", "2"]):
        plug = f"import core\ncore.TABLE['f'] = lambda: {number}"
        assert run(code, None, f"plug{number}", core="TABLE = {}", plug=plug) == found
    assert run("print(net.shared['plug1']())") == ["1"]


def test_what_cannot_follow_a_reload_says_so(run):
    code = """
        handles = app.Rebuilt(), dc.durable("own", app.Saved)
        job = net.start("holder", app.job, net.shared, "held")
        redeploy("v21")
        for handle in handles:
            print("Make or open the object again" in str(dc.submit(handle.predict).exception()))
        print(dc.durable("own", app.Saved).predict())
        net.shared["held"] = True
        job.result()
        import lazy
        @dc.at("threads")
        def spin(seconds):
            end = time.monotonic() + seconds
            while time.monotonic() < end:
                found = lazy.version()
            return found
        job = net.start("spin", spin, 4)
        time.sleep(1)
        redeploy("v22")
        print("two versions at once" in str(net.start("next", spin, 0.1).exception()), job.result())
    """
    assert run(REDEPLOY + code, "v20") == ["True", "True", "v21", "True", "v21"]


def test_an_object_works_however_its_entry_is_stored_moved_or_deleted(run):
    code = """
        own = net.shared["twice"] = net.shared["twice"] = app.Plain()
        del net.shared["twice"]
        net.shared["staging"] = app.Plain()
        dc.at("other")(lambda shared: shared.update(stored=app.Plain()))(net.shared)
        time.sleep(1)
        print(own.predict())
    """
    assert run(code, "vb") == ["vb"]
    run("net.shared['moved'] = net.shared.pop('staging')")
    assert run("print(net.shared['moved'].predict(), net.shared['stored'].predict())") == ["vb"] * 2


def test_a_job_opens_a_value_whose_module_was_imported_after_its_start(run):
    code = """
        @dc.at("other")
        def work(shared):
            while "task" not in shared:
                time.sleep(0.05)
            return shared["task"].run()
        job = net.start("worker", work, net.shared)
        net.shared["task"] = __import__("tasks").Task()
        print(job.result())
    """
    assert run(code, tasks="class Task:\n def run(self): return 'done'") == ["done"]


def test_with_two_versions_an_import_can_wait_for_a_thread_that_imports(run):
    threaded = """if True:
        import threading
        thread = threading.Thread(target=lambda: __import__("pkg.inner"))
        thread.start(), thread.join()
        from pkg.inner import VALUE
    """
    code = """
        @dc.at("other")
        def value():
            from pkg import outer
            return outer.VALUE
        net.shared["pkg" + sys.argv[0][-12]] = value
        print(*(net.shared[name]() for name in net.shared if name.startswith("pkg")))
    """
    for number, found in (1, ["1"]), (2, ["1", "2"]):
        files = {"pkg/__init__": "", "pkg/outer": threaded, "pkg/inner": f"VALUE = {number}"}
        assert run(code, None, f"pkg{number}", **files) == found
