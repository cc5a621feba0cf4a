"""Seeded generators of well-typed programs, which always end, and of faulty ones.

The seed alone decides what a program computes. `loci` and `placement` decide only where its parts
run, and with no loci it has no `@` at all. Each step of `depth` makes it about twice as long.
"""

from random import Random
from typing import NamedTuple

INT = "int"


class Fun(NamedTuple):
    parameters: tuple
    result: object
    effects: bool = False


class Of(NamedTuple):
    """A pair, list, tree or cell of `item`."""

    shape: str
    item: object


class Scope(NamedTuple):
    depth: int
    variables: tuple = ()
    # Cells are out of reach inside `par` and pure functions, so no result depends on a race.
    effects: bool = False

    def deeper(self, *variables):
        return Scope(self.depth - 1, self.variables + variables, self.effects)

    def pure(self):
        return self._replace(effects=False)


def paper_program(seed, loci, placement=0, depth=2):
    """A higher-order program of the paper's language that gives an integer."""
    return _Paper(seed, loci, placement, depth).program()


def faulty_program(seed, loci):
    """As `paper_program`, with parts that get stuck or loop for ever if they are reached."""
    return _Faulty(seed, loci, 0, 2).program()


def whole_language_program(seed, loci, placement=0, depth=2):
    """A program that ends, with data made of integers. A locus may be a pool."""
    return _Whole(seed, loci, placement, depth).program()


class _Paper:
    def __init__(self, seed, loci, placement, depth):
        self.random = Random(seed)
        self.places = Random(f"{seed}/{placement}")
        self.loci = list(loci)
        self.depth = depth
        self.names = 0

    def program(self):
        scope, lines = Scope(self.depth, effects=True), []
        for _ in range(self.random.randint(2, 3)):
            name, kind = self.name(), self.function_type(2)
            lines.append(f"let {name} = {self.make(kind, scope)} in")
            scope = scope._replace(variables=(*scope.variables, (name, kind)))
        return "\n".join([*lines, self.result(scope)])

    def result(self, scope):
        return " - ".join(self.use(*variable, INT, scope) for variable in scope.variables)

    def name(self):
        self.names += 1
        return f"x{self.names}"

    def chance(self, probability):
        return self.random.random() < probability

    def type(self, order):
        return self.function_type(order) if order and self.chance(0.5) else INT

    def function_type(self, order):
        return Fun((self.type(order - 1),), self.type(order - 1))

    def locus(self, probability):
        """`@` and a locus, or nothing."""
        if not self.loci or self.places.random() > probability:
            return ""
        return f" @ {self.places.choice(self.loci)}"

    def function_locus(self):
        return self.locus(0.6)

    def term(self, kind, scope):
        fitting = [name for name, other in scope.variables if other == kind]
        if fitting and self.chance(0.85 if scope.depth <= 0 else 0.25):
            return self.random.choice(fitting[-3:])
        if scope.depth <= 0:
            return self.make(kind, scope)
        form = self.random.choice(self.forms())
        return f"({{{form(kind, scope)}}}{self.locus(0.15)})"

    def forms(self):
        return [self.make, self.make, self.let, self.if0, self.recursion, *[self.use_any] * 5]

    def make(self, kind, scope):
        """A term whose outermost form builds a `kind`."""
        if isinstance(kind, Fun):
            names = [self.name() for _ in kind.parameters]
            inner = scope.deeper(*zip(names, kind.parameters, strict=True))
            inner = inner._replace(effects=kind.effects)
            if names and self.chance(0.7):
                body = self.use(names[0], kind.parameters[0], kind.result, inner)
            else:
                body = self.term(kind.result, inner)
            return f"({{λ({', '.join(names)}). {body}}}{self.function_locus()})"
        if scope.depth <= 0:
            return f"({self.random.randint(-3, 9)})"
        left, right = (self.term(INT, scope.deeper()) for _ in range(2))
        return self.random.choice(
            [
                f"({left} + {right})",
                f"({left} - {right})",
                f"({left} * {right} % 1009)",
                f"({left} // ({right} % 5 + 1))",
                f"(-{left} + {right})",
            ]
        )

    def use_any(self, kind, scope):
        if not scope.variables:
            return self.let(kind, scope)
        return self.use(*self.random.choice(scope.variables[-4:]), kind, scope)

    def use(self, value, its_kind, kind, scope):
        """A `kind` that depends on `value`, which is called or taken apart."""
        if isinstance(its_kind, Fun) and (scope.effects or not its_kind.effects):
            if its_kind == kind and self.chance(0.5):
                return value
            arguments = ", ".join(self.term(k, scope.deeper()) for k in its_kind.parameters)
            return self.use(f"{value}({arguments})", its_kind.result, kind, scope)
        if its_kind == kind == INT:
            return f"({value} + {self.term(INT, scope.deeper())})"
        return self.bind(value, its_kind, kind, scope)

    def bind(self, value, its_kind, kind, scope):
        name = self.name()
        return f"(let {name} = {value} in {self.term(kind, scope.deeper((name, its_kind)))})"

    def let(self, kind, scope):
        name, its_kind = self.name(), self.type(2)
        value = self.term(its_kind, scope.deeper())
        body = self.use(name, its_kind, kind, scope.deeper((name, its_kind)))
        return f"let {name} = {value} in {body}"

    def if0(self, kind, scope):
        test, then, otherwise = (self.term(k, scope.deeper()) for k in (INT, kind, kind))
        return f"if0 {test} % 2 then {then} else {otherwise}"

    def recursion(self, kind, scope):
        """Functions that call each other, counting down from at most 3."""
        names = [self.name() for _ in range(self.random.choice([1, 1, 2, 3]))]
        definitions = []
        for name, following in zip(names, [*names[1:], names[0]], strict=True):
            n = self.name()
            inner = scope.deeper((n, INT))
            base = self.term(kind, inner.deeper())
            again = self.use(f"{following}({n} - 1)", kind, kind, inner)
            definitions.append(
                f"{name} {n}{self.function_locus()} = if0 {n} then {base} else {again}"
            )
        return f"let rec {' and '.join(definitions)} in {names[0]}({self.random.randint(0, 3)})"


class _Faulty(_Paper):
    def term(self, kind, scope):
        if not self.chance(0.03):
            return super().term(kind, scope)
        return self.random.choice(
            [
                super().term(Fun((INT,), INT) if kind == INT else INT, scope),
                f"(if0 (λx. x){self.locus(0.5)} then 1 else 2)",
                f"((7{self.locus(0.5)})(1))",
                f"({{1 // 0}}{self.locus(0.5)})",
                f"(({{λx. x x}}{self.locus(0.8)})({{λx. x x}}{self.locus(0.8)}))",
            ]
        )


class _Whole(_Paper):
    def program(self):
        return (
            "data Tree = Leaf | Node(left, item, right) in\n"
            "let log = ref([]) in\n"
            f"let note n{self.function_locus()} = set(log, get(log) + [n]); n in\n"
            f"{super().program()}"
        )

    def result(self, scope):
        return f"({super().result(scope)}, {self.term(Of('list', INT), scope)}, get(log))"

    def type(self, order):
        if order and self.chance(0.4):
            shape = self.random.choice(["pair", "list", "tree", "cell"])
            # A cell holds nothing that can read a cell, so it ties no knot.
            plain = self.random.choice([INT, Fun((INT,), INT)])
            return Of(shape, plain if shape == "cell" else self.type(order - 1))
        return super().type(order)

    def function_type(self, order):
        parameters = tuple(self.type(order - 1) for _ in range(self.random.choice([0, 1, 1, 2])))
        return Fun(parameters, self.type(order - 1), self.chance(0.6))

    def locus(self, probability):
        if not self.loci or self.places.random() > probability:
            return ""
        name = self.places.choice(self.loci)
        computed = [f'("{name}")', f'(nth(loci("{name}"), -1))', "(here())"]
        return f" @ {self.places.choice([name] * 5 + computed)}"

    def function_locus(self):
        return " @ any" if self.loci and self.places.random() < 0.2 else self.locus(0.6)

    def forms(self):
        return [*super().forms(), self.test, self.par, self.mapping, self.effect, self.effect]

    def make(self, kind, scope):
        if not isinstance(kind, Of):
            return super().make(kind, scope)
        count = {"pair": 2, "cell": 1}.get(kind.shape, self.random.randint(0, 3))
        items = [self.term(kind.item, scope.deeper()) for _ in range(count)]
        if kind.shape == "tree":
            tree = "Leaf"
            for item in items:
                tree = f"Node({tree}, {item}, Leaf)"
            return f"({tree})"
        brackets = {"pair": "({})", "list": "[{}]", "cell": f"(ref({{}}){self.locus(0.5)})"}
        return brackets[kind.shape].format(", ".join(items))

    def use(self, value, its_kind, kind, scope):
        if not isinstance(its_kind, Of) or (its_kind.shape == "cell" and not scope.effects):
            return super().use(value, its_kind, kind, scope)
        x, y, item = self.name(), self.name(), its_kind.item
        if its_kind.shape == "cell":
            new = self.use(f"get({x})", item, item, scope.deeper())
            after = self.use(f"get({x})", item, kind, scope.deeper((x, its_kind)))
            return f"(let {x} = {value} in set({x}, {new}); {after})"
        other = item if its_kind.shape == "pair" else its_kind
        full = self.use(x, item, kind, scope.deeper((x, item), (y, other)))
        if its_kind.shape == "pair":
            return f"(let ({x}, {y}) = {value} in {full})"
        empty = self.term(kind, scope.deeper())
        if its_kind.shape == "list":
            return f"(match {value} with [] -> {empty} | [{x}, ..{y}] -> {full} end)"
        return f"(match {value} with Leaf -> {empty} | Node({y}, {x}, _) -> {full} end)"

    def test(self, kind, scope):
        a, b, c, yes, no = (self.term(k, scope.deeper()) for k in (INT, INT, INT, kind, kind))
        if self.chance(0.3):
            return f"match ({a} % 2, {b} < {c}) with (0, true) -> {yes} | _ -> {no} end"
        return f"if {a} < {b} {self.random.choice(['&&', '||'])} {c} != 0 then {yes} else {no}"

    def par(self, kind, scope):
        item = self.type(1)
        parts = (f"{self.term(item, scope.deeper().pure())}{self.locus(0.7)}" for _ in range(2))
        return self.use(f"(par ({', '.join(parts)}))", Of("pair", item), kind, scope)

    def mapping(self, kind, scope):
        how, item = self.random.choice(["map", "parmap", "parmap", "filter"]), self.type(1)
        function = Fun((item,), INT, scope.effects and how != "parmap")
        f, xs = self.term(function, scope.deeper()), self.term(Of("list", item), scope.deeper())
        if how == "filter":
            return self.use(f"filter({f}, {xs})", Of("list", item), kind, scope)
        combine = f"{{λ(a, b). a * 3 + b}}{self.function_locus()}"
        return self.use(f"fold({combine}, 1, {how}({f}, {xs}))", INT, kind, scope)

    def effect(self, kind, scope):
        if not scope.effects:
            return self.par(kind, scope)
        return self.use(f"note({self.term(INT, scope.deeper())})", INT, kind, scope)
