"""A module's global that the driver changes in place is the locus's own, and that is said."""

import os
import re
import sys
import textwrap

import pytest

from tests import processes

pytestmark = pytest.mark.needs_processes("modules")

CONF = """
    import dataclasses, dcesh_ray as dc

    @dataclasses.dataclass
    class Options:
        rate: float = 1

    class Config:
        rate = 1
        def read(self): return self.rate

    SETTINGS, PLUGINS, options = {"rate": 1, "fit": {"steps": 1}}, [], Options()
    CACHE, RESULTS, STORE = {}, [], None

    def rate(): return SETTINGS["rate"]
    def names(plugins=PLUGINS): return plugins
    def cached(x): return CACHE.setdefault(x, x)

    @dc.at("A")
    def pinned(): return SETTINGS["rate"]
"""

#: What the driver does, what it then calls, and the global that the warning names.
CASES = [
    ("conf.SETTINGS['rate'] = 2", "A(lambda: conf.SETTINGS)()", "SETTINGS"),
    ("conf.SETTINGS['fit']['steps'] += 1", "A(lambda: conf.rate())()", "SETTINGS"),
    ("conf.SETTINGS.update(rate=2)", "A(conf.rate)()", "SETTINGS"),
    ("TABLE['rate'] = 2", "A(lambda: rate())()", "SETTINGS"),
    ("conf.PLUGINS.append(1)", "A(lambda: B(lambda: conf.PLUGINS)())()", "PLUGINS"),
    ("conf.PLUGINS.extend('ab')", "A(lambda: conf.names())()", "PLUGINS"),
    ("conf.Config.rate = 2", "A(lambda: Config().read())()", "Config"),
    ("conf.Config.read = lambda _: 2", "A(conf.Config)()", "Config"),
    ("setattr(conf.options, 'rate', 2)", "A(lambda: conf.options.rate)()", "options"),
    ("configure()", "A(lambda: conf.options)()", "options"),
    ("conf.RESULTS.append(1)", "A(lambda: conf.rate())()", None),
    ("keep(1)", "A(lambda: keep(2))()", None),
    ("keep(1)", "A(lambda f: f(2))(keep)", None),
    ("conf.cached(1)", "A(lambda: conf.cached(2))()", None),
    ("A(lambda: conf.PLUGINS.append(1))()", "A(lambda: conf.PLUGINS)()", None),
    ("conf.SETTINGS = {}; conf.SETTINGS['rate'] = 2", "assert A(conf.rate)() == 2", None),
    ("conf.STORE = dc.ref({}); conf.STORE['a'] = 1", "assert A(lambda: conf.STORE['a'])()", None),
]

SCRIPT = """
    import warnings, dcesh_ray as dc
    warnings.showwarning = lambda message, *_: print(message)
    A, B = dc.at("A"), dc.at("B")
"""
PART = """
    import {conf}
    from {conf} import SETTINGS as TABLE{number}, Config, rate
    def configure{number}(): {conf}.options.rate = 2
    keep{number} = dc.at("driver")(lambda x: {conf}.RESULTS.append(x))
    def part{number}():
        print("part {number}")
        {first}
        {change}
        {call}
        {call}
    part{number}()
"""


def told(folder, address, parts):
    """For each (first, change, call), with a module of its own: the globals that are warned of."""
    script = textwrap.dedent(SCRIPT)
    for number, steps in enumerate(parts):
        (folder / f"conf{number}.py").write_text(textwrap.dedent(CONF))
        first, change, call = (
            re.sub(r"\b(conf|configure|keep|TABLE)\b", rf"\g<1>{number}", s) for s in steps
        )
        script += textwrap.dedent(PART).format(conf=f"conf{number}", **locals())
    (folder / "program.py").write_text(script)
    env = os.environ | {"RAY_ADDRESS": address}
    done = processes.run([sys.executable, "program.py"], cwd=folder, env=env)
    assert done.returncode == 0, done.stderr
    outputs = re.split(r"part \d+\n", done.stdout)[1:]
    return [re.findall(r"your code changes `conf\d+\.(\w+)` in place", out) for out in outputs]


@pytest.fixture(scope="module")
def warned(ray_address, tmp_path_factory):
    parts = [(first, change, call) for change, call, _ in CASES for first in ("", "A(abs)(1)")]
    change, call = "conf.SETTINGS['rate'] = 2", "assert conf.pinned() == {}"
    parts += [("", change, call.format(2)), ("conf.pinned()", change, call.format(1))]
    return told(tmp_path_factory.mktemp("altered"), ray_address, parts)


@pytest.mark.parametrize("number", range(len(CASES)), ids=[case[0] for case in CASES])
def test_it_warns_once_if_the_call_reads_it_whenever_the_change_was_made(warned, number):
    expected = [name] if (name := CASES[number][2]) else []
    assert warned[2 * number : 2 * number + 2] == [expected, expected]


def test_the_modules_own_pinned_function_takes_along_what_was_changed_before_its_first_call(warned):
    assert warned[-2:] == [[], ["SETTINGS"]]
