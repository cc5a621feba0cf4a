"""A script's classes and values are whole on a locus."""

import sys
import textwrap
import types

import pytest

import dcesh_ray as dc
from tests.twice import compare, script_twice

SCRIPTS = {
    "enum": """
        import enum
        class Size(enum.Enum):
            SMALL = DEFAULT = (2, 3)
            def __init__(self, width, height): self.area = width * height
        class Unit(str, enum.Enum):
            def __new__(cls, symbol, scale):
                member = str.__new__(cls, symbol)
                member._value_, member.scale = scale, scale * 2
                return member
            KM = ("km", 1000)
        class Mode(enum.IntFlag):
            R, W, BOTH = 1, 2, 3
        look = dc.at("A")(lambda size: (
            size.area, Size["DEFAULT"].name, [s.name for s in Size], Size((2, 3)) is size,
            Unit.KM.upper(), Unit(1000).scale, (Mode.R | Mode.W).name, len(Mode), int(~Mode.R),
        ))
        out = look(Size.SMALL), dc.at("B")(lambda x: x)(Mode.BOTH) is Mode.BOTH
    """,
    "slots": """
        import dataclasses
        class Point:
            __slots__ = ("x", "__hidden", "__weakref__")
            def __init__(self, x): self.x = self.__hidden = x
            def hidden(self): return self.__hidden
        @dataclasses.dataclass(slots=True, frozen=True)
        class Pair:
            left: int = 1
        make = dc.at("A")(lambda: (Point(1), Pair(), hasattr(Pair(), "__dict__")))
        point, pair, has_dict = make()
        out = point.x, point.hidden(), pair == Pair(), has_dict
    """,
    "dataclass": """
        import dataclasses
        @dataclasses.dataclass
        class Config:
            name: str
            tags: list = dataclasses.field(default_factory=list)
        @dc.at("A")
        def look():
            @dataclasses.dataclass
            class More(Config):
                size: int = 2
            fields = dataclasses.fields(More)
            return [f.name for f in fields if f.default is dataclasses.MISSING], More("n")
        required, more = look()
        out = required, isinstance(more, Config), dataclasses.astuple(more)
    """,
    "registry": """
        NAMES = []
        class Plugin:
            known = {}
            def __init_subclass__(cls, /, key, **others):
                Plugin.known[key] = cls
                NAMES.append(cls)
        class One(Plugin, key="one"): size = 1
        look = dc.at("A")(lambda: ({k: c.size for k, c in Plugin.known.items()}, len(NAMES)))
        first = look()
        class Two(Plugin, key="two"): size = 2
        out = first, look()
    """,
    "subclass made there": """
        import abc
        class Shape(abc.ABC):
            made = []
            def __init_subclass__(cls): Shape.made.append(cls.label)
            @abc.abstractmethod
            def sides(self): return 0
        @dc.at("A")
        def make():
            class Square(Shape):
                label = "square"
                def sides(self): return super().sides() + 4
            return Square()
        out = make().sides(), Shape.made
    """,
    "annotations": """
        import dataclasses, typing
        class Inner: pass
        @dataclasses.dataclass
        class Outer:
            inner: "Inner"
            many: typing.List["Inner"]
            count: "typing.ClassVar[int]" = 0
        out = dc.at("A")(lambda: repr(typing.get_type_hints(Outer)))()
    """,
    "named tuple": """
        import typing
        T = typing.TypeVar("T")
        class Span(typing.NamedTuple):
            start: int
            end: int = 9
            def size(self): return self.end - self.start
        class Wider(Span):
            __slots__ = ()
        class Tagged(typing.NamedTuple, typing.Generic[T]):
            value: T
        look = dc.at("A")(lambda span: (span.size(), span._asdict(), Span(2), Tagged[int](3)))
        seen = look(Wider(1))
        out = repr(seen), type(seen[2]) is Span
    """,
    "typed dict": """
        import typing
        class Options(typing.TypedDict, total=False):
            rate: float
        class Run(Options):
            name: str
        out = dc.at("A")(lambda: (Run(name="a"), Run.__required_keys__, Run.__optional_keys__))()
    """,
    "named types": """
        import sys, typing
        UserId, Ids = typing.NewType("UserId", int), list[int]
        if sys.version_info >= (3, 12):
            exec("type Ids = list[UserId]")
        def first(ids: Ids) -> UserId: return UserId(ids[0]), UserId.__supertype__, str(Ids)
        P, Ts = typing.ParamSpec("P"), typing.TypeVarTuple("Ts")
        def call(f: typing.Callable[P, int], *args: *Ts): return f(*args)
        out = dc.at("A")(first)([4]), dc.at("A")(call)(abs, -1)
    """,
    "metaclass": """
        import abc, collections, re
        TABLES = {}
        class Table(abc.ABCMeta):
            @classmethod
            def __prepare__(kind, name, bases): return collections.OrderedDict()
            def __new__(kind, name, bases, members):
                members["columns"] = [each for each in members if re.match("[a-z]", each)]
                TABLES[name] = cls = super().__new__(kind, name, bases, members)
                return cls
        class User(metaclass=Table):
            name = age = None
        def look():
            class Order(User):
                total = 0
            return User.columns, Order.columns, list(TABLES), TABLES["User"] is User
        out = dc.at("A")(look)()
    """,
    "globals that loading uses": """
        import re
        SCALE = 2
        def fold(text): return text.lower()
        class Key:
            def __init__(self, name): self.name = name
            def __hash__(self): return hash(fold(self.name))
            def __eq__(self, other): return fold(self.name) == fold(other.name)
            def __reduce__(self): return Key, (self.name,)
        class Pattern:
            def __getstate__(self): return "a"
            def __setstate__(self, text): self.compiled = re.compile(text * SCALE)
        class Folded(dict):
            def __setitem__(self, key, value): super().__setitem__(fold(key), value)
        KEYS, PATTERN, TABLE = {Key("A")}, Pattern(), Folded(a=1)
        PATTERN.__setstate__("a")
        out = dc.at("A")(lambda: (Key("a") in KEYS, PATTERN.compiled.pattern, dict(TABLE)))()
    """,
    "cached method": """
        import functools
        class Shape:
            @functools.cache
            def area(self): return 4
        out = dc.at("A")(lambda shape: (shape.area(), shape.area.cache_info().misses))(Shape())
    """,
    "sentinel": """
        NOT_FOUND = object()
        find = dc.at("A")(lambda x=None: (NOT_FOUND, x is NOT_FOUND))
        relay = dc.at("B")(lambda: find())
        out = find(NOT_FOUND)[1], find()[0] is NOT_FOUND, relay()[0] is NOT_FOUND
    """,
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_gives_what_it_gives_in_one_process(net, name, monkeypatch):
    assert compare(in_main, text=SCRIPTS[name], monkeypatch=monkeypatch)


def in_main(dc, text, monkeypatch):
    main = types.ModuleType("__main__")
    main.dc = dc
    with monkeypatch.context() as patched:
        patched.setitem(sys.modules, "__main__", main)
        exec(textwrap.dedent(text), vars(main))
    return main.out


@pytest.mark.needs_processes("modules")
def test_plain_pickle_and_multiprocessing_find_the_scripts_classes_and_functions(net, monkeypatch):
    text = """
        import multiprocessing, pickle
        class Net:
            size = 3
        class Unnamed:
            size = 4
        def square(n): return n * n
        @dc.at("A")
        def work(saved):
            with multiprocessing.get_context("fork").Pool(2) as pool:
                return pickle.dumps(Net()), pickle.loads(saved).size, pool.map(square, [2, 3])
        checkpoint, size, squares = work(pickle.dumps(Unnamed()))
        out = type(pickle.loads(checkpoint)) is Net, size, squares
    """
    assert compare(in_main, text=text, monkeypatch=monkeypatch) == (True, 4, [4, 9])


@pytest.mark.needs_processes("modules")
def test_a_value_that_pickles_as_its_own_name_is_an_error_and_no_hang(net, monkeypatch):
    script = """
        class Default:
            def __call__(self): pass
            def __reduce__(self): return "DEFAULT"
        DEFAULT = Default()
        dc.at("A")(lambda: DEFAULT)()
    """
    with pytest.raises(dc.TransferError, match="DEFAULT"):
        in_main(dc, script, monkeypatch)


def test_each_node_draws_from_its_own_generator(net, monkeypatch):
    text = """
        from random import random, seed
        from numpy.random import rand
        import random as module
        draw = lambda: (random(), rand())
        def seeded():
            seed(1)
            return module.random()
        out = [dc.at(locus)(draw)() for locus in dc.loci("workers")], dc.at("A")(seeded)()
    """
    (first, second), seeded = in_main(dc, text, monkeypatch)
    assert len({*first, *second}) == 4
    assert seeded == 0.13436424411240122


def test_connecting_leaves_the_seeded_stream_alone(address, tmp_path):
    script = """
        import random, dcesh_ray as dc
        random.seed(1)
        dc.at("A")(lambda: None)()
        print(random.random())
    """
    assert script_twice(tmp_path, address, script) == "0.13436424411240122\n"


OLD_STYLE = """
import functools

class Base:
    def __init__(self, size): self.size = size
    def name(self): return 'base'
    @classmethod
    def kind(cls): return cls.__name__

def logged(method):
    return functools.wraps(method)(lambda self: method(self))

def define():
    global Model

    @dc.at('A')
    class Model(Base):
        def __init__(self): super(Model, self).__init__(3)
        def name(self): return 'model of ' + super().name()
        @logged
        def names(self): return [super(Model, self).name() for _ in 'ab']
        @property
        def parent(self): return super(Model, self).name()
        @classmethod
        def kind(cls): return super(Model, cls).kind() + super(Model, Model).kind()

    return Model
"""


@pytest.mark.parametrize("scope", ["global Model", "pass"])
def test_super_may_name_the_pinned_class(cell, scope):
    cell(OLD_STYLE.replace("global Model", scope) + "cls = define(); m = cls()")
    found = cell("out = m.size, m.name(), m.names(), m.parent, cls.kind(); del m")
    assert found == (3, "model of base", ["base", "base"], "base", "ModelModel")


def test_super_may_name_a_pinned_base_of_a_class_that_stays_here(cell):
    cell(OLD_STYLE + "class Local(define()): pass")
    assert cell("out = Local().size") == 3
