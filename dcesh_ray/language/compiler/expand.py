"""Bytecode to Python, by running the machine on expressions instead of values.

A closure becomes a Python function and APPL a Python call. The body of a REMOTE becomes a
fragment: a top-level function, loaded on its locus only, whose parameters are its free variables.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Sequence

from dcesh_ray.language.compiler import instructions as i
from dcesh_ray.language.compiler import python_ast as py
from dcesh_ray.language.compiler.matching import insist, take_apart
from dcesh_ray.language.compiler.routines import (
    Block,
    Closure,
    Module,
    Routine,
    Unit,
    Value,
    Variable,
    read,
)
from dcesh_ray.language.syntax.terms import ANY, Constructor, Shape, Span
from dcesh_ray.language.syntax.trampoline import Recursive, trampoline

_ARITHMETIC: dict[str, ast.operator] = {
    "+": ast.Add(),
    "-": ast.Sub(),
    "*": ast.Mult(),
    "/": ast.Div(),
    "//": ast.FloorDiv(),
    "%": ast.Mod(),
}
_COMPARISONS: dict[str, ast.cmpop] = {
    "==": ast.Eq(),
    "!=": ast.NotEq(),
    "<": ast.Lt(),
    "<=": ast.LtE(),
    ">": ast.Gt(),
    ">=": ast.GtE(),
}

# The expansion of some code. It leaves the value on the stack, or, in tail position, returns it.
Expansion = Recursive[None]


def expand(
    code: i.Code, inputs: Sequence[str], text: str, root: str, pools: Collection[str]
) -> Module:
    """Expand a whole program. Its fragment 0 takes the program's code, then the inputs."""
    module = Module(text)
    main = Routine(module, root, code.span, runs_once=True)
    name = module.names.fresh("program")
    module.add_fragment(name, root, code.span)
    module.titles[name] = ("<program>", None)
    parameters = [main.new_variable(wish) for wish in inputs]
    expander = _Expander(main, pools)
    expander.environment.extend(map(read, parameters))
    trampoline(expander.run(code, tail=True))
    module.units.append(Unit(root, main.finish(name, [module.code, *parameters])))
    return module


def _is_last(code: i.Code) -> bool:
    return isinstance(code, i.RET | i.END)


class _Expander:
    def __init__(self, routine: Routine, pools: Collection[str]) -> None:
        self.routine = routine
        self.module = routine.module
        self.at = routine.module.at
        self.pools = pools
        self.environment: list[Value] = []

    def run(self, code: i.Code, tail: bool, join: i.Code | None = None) -> Expansion:
        """Expand `code` up to `join`, or to its end."""
        routine, environment, height = self.routine, self.environment, len(self.environment)
        block = routine.block
        while code is not join and not _is_last(code):
            span = code.span
            match code:
                case i.VAR(_, index, code):
                    value = environment[-1 - index]
                    if value.variable is not None:
                        routine.use(value.variable)
                        value = read(value.variable)
                    block.push(value)
                case i.LIT(_, literal, code):
                    block.push(Value(ast.Constant(literal)))
                case i.OP(_, operator, code):
                    self.operate(operator.symbol, span)
                case i.APPL(_, after) | i.CALL(_, _, after):
                    count = code.count if isinstance(code, i.CALL) else 1
                    if tail and _is_last(after) and self.loop(count):
                        break
                    self.call(count, span)
                    code = after
                case i.CLOS(_, body, code, name, parameter):
                    yield self.push_closure(i.Function(span, name, (parameter,), body), False)
                case i.FUNC(_, function, after) | i.TRAVEL(_, function, after):
                    yield self.push_closure(function, isinstance(code, i.TRAVEL))
                    code = after
                case i.REMOTE(_, body, locus, code) | i.BLOCK(_, body, locus, code):
                    if not self.is_here(locus):
                        yield self.remote(body, locus, span)
                        continue
                    yield self.run(body, tail and _is_last(code))
                    if tail and _is_last(code):
                        break
                case i.COND() | i.TEST() | i.SHORT() | i.MATCH():
                    yield self.branch(code, tail and _is_last(code.join))
                    code = code.join
                    if tail and _is_last(code):
                        break
                case i.LET(_, name, code):
                    value = block.pop()
                    environment.append(block.keep(value, name) if value.depth else value)
                case i.LETREC(_, computed, members, code):
                    block.settle()
                    yield self.group(members, block.pop_many(computed))
                case i.ENDLET(_, count, code):
                    del environment[-count:]
                case i.POP(_, code):
                    block.emit(ast.Expr(block.pop().node))
                case i.NEG(_, code):
                    value = block.pop()
                    block.compute(self.at(span, ast.UnaryOp(ast.USub(), value.node)), value)
                case i.BUILD(_, shape, count, code):
                    self.build(shape, count)
                case i.BUILTIN(_, str(name), code):
                    block.push(Value(self.module.global_for("builtin", name), builtin=name))
                case i.BUILTIN(_, Constructor(name, arity), code):
                    block.push(Value(self.module.global_for("constructor", name, arity)))
                case _:
                    raise TypeError(f"not an instruction: {code!r}")
        else:
            if tail:
                block.emit(ast.Return(block.pop().node))
        del environment[height:]

    # Values and calls.

    def operate(self, symbol: str, span: Span) -> None:
        block = self.routine.block
        left, right = block.pop_many(2)
        node: ast.expr
        if symbol in _ARITHMETIC:
            node = ast.BinOp(left.node, _ARITHMETIC[symbol], right.node)
        else:
            node = py.compare(left.node, _COMPARISONS[symbol], right.node)
        block.compute(self.at(span, node), left, right)

    def build(self, shape: Shape, count: int) -> None:
        block = self.routine.block
        if not isinstance(shape, Constructor):
            items = block.pop_many(count)
            display = ast.Tuple if shape is tuple else ast.List
            block.compute(display([item.node for item in items], ast.Load()), *items)
        elif count == 0:
            block.push(Value(self.module.global_for("constructor", *shape)))
        else:
            # Filling the slots in line takes a third of the time of an `__init__`.
            items = block.pop_many(count)
            blank = ast.Call(self.module.global_for("data_class", *shape), [], [])
            value = block.keep(Value(blank, 1), shape.name.lower())
            for index, item in enumerate(items):
                block.emit(ast.Assign([py.field(value.node, index, ast.Store())], item.node))
            block.push(value)

    def call(self, count: int, span: Span) -> None:
        block = self.routine.block
        operands = block.pop_many(count + 1)
        nodes = [operand.node for operand in operands]
        node: ast.expr
        match operands[0].builtin, count:
            case "not", 1:
                node = py.negation(nodes[1])
            case "len", 1:
                node = py.call("len", nodes[1])
            case "nth", 2 if isinstance(nodes[1], ast.Name | ast.Call):
                node = py.item(nodes[1], nodes[2])
            case _:
                if not isinstance(nodes[0], ast.Name | ast.Call):
                    # Python would warn, while compiling, that `3(4)` cannot work.
                    nodes[0] = block.keep(operands[0]).node
                node = ast.Call(nodes[0], nodes[1:], [])
        block.compute(self.at(span, node), *operands)

    def loop(self, count: int) -> bool:
        """If this tail call is of the function itself, emit a jump to its start and return True."""
        routine, block = self.routine, self.routine.block
        callee = block.peek(count).variable
        if callee is None or callee is not routine.itself or count != len(routine.parameters):
            return False
        changed = {
            parameter.name: argument.node
            for parameter, argument in zip(
                routine.parameters, block.pop_many(count + 1)[1:], strict=True
            )
            if argument.variable is not parameter
        }
        if len(changed) == 1:
            block.emit(py.assign(*changed.popitem()))
        elif changed:
            block.emit(py.assign_all(changed, py.pack(changed.values())))
        block.emit(ast.Continue())
        routine.loops = True
        return True

    # Branches.

    def branch(self, code: i.COND | i.TEST | i.SHORT | i.MATCH, tail: bool) -> Expansion:
        block, span, join = self.routine.block, code.span, code.join
        test = block.pop()
        if isinstance(code, i.MATCH):
            yield self.match(block.keep(test), code, 0, tail)
        elif isinstance(code, i.SHORT):
            yield self.short_circuit(test, code, tail)
        else:
            if isinstance(code, i.COND):
                # `>` refuses what is not a number, and settles a positive one in one step.
                number, zero = block.keep(test).node, ast.Constant(0)
                positive = self.at(span, py.compare(number, ast.Gt(), zero))
                nonzero = ast.BoolOp(ast.Or(), [positive, py.compare(number, ast.NotEq(), zero)])
                test = Value(py.negation(nonzero), 3)
            then, otherwise = self.run(code.then, tail, join), self.run(code.otherwise, tail, join)
            yield self.choose(test, then, otherwise, tail, span)

    def aside(self, expansion: Expansion) -> Recursive[Block]:
        """Expand one branch into a block of its own."""
        routine, outer = self.routine, self.routine.block
        routine.block = inner = Block(routine.new_variable)
        routine.branch_depth += 1
        routine.deepest_branch = max(routine.deepest_branch, routine.branch_depth)
        yield expansion
        routine.branch_depth -= 1
        routine.block = outer
        return inner

    def choose(
        self, test: Value, then: Expansion, otherwise: Expansion, tail: bool, span: Span
    ) -> Expansion:
        block = self.routine.block
        yes: Block = yield self.aside(then)
        if tail:
            block.emit(self.at(span, ast.If(test.node, yes.statements, [])))
            yield otherwise
            return
        no: Block = yield self.aside(otherwise)
        if yes.statements or no.statements:
            self.merge(test.node, yes, no, span)
        else:
            first, second = yes.pop(), no.pop()
            choice = self.at(span, ast.IfExp(test.node, first.node, second.node))
            block.compute(choice, test, first, second)

    def merge(self, test: ast.expr, yes: Block, no: Block, span: Span) -> None:
        """Run one of two branches, and push its value."""
        result = self.routine.new_variable("t")
        for branch in yes, no:
            branch.emit(py.assign(result.name, branch.pop().node))
        self.routine.block.emit(self.at(span, ast.If(test, yes.statements, no.statements)))
        self.routine.block.push(read(result))

    def short_circuit(self, left: Value, code: i.SHORT, tail: bool) -> Expansion:
        block, is_and = self.routine.block, code.symbol == "&&"
        right: Block = yield self.aside(self.run(code.right, tail, code.join))
        if not tail and not right.statements:
            value = right.pop()
            both = ast.BoolOp(ast.And() if is_and else ast.Or(), [left.node, value.node])
            block.compute(self.at(code.span, both), left, value)
            return
        # Python compares and jumps in one step only if it need not keep the comparison's value.
        test, decided = left.node, Value(ast.Constant(not is_and))
        if not py.is_comparison(test):
            decided = block.keep(left)
            test = decided.node
        undecided = test if is_and else py.negation(test)
        if tail:
            block.emit(self.at(code.span, ast.If(undecided, right.statements, [])))
            block.emit(ast.Return(decided.node))
        else:
            short = Block(self.routine.new_variable)
            short.push(decided)
            self.merge(undecided, right, short, code.span)

    def match(self, subject: Value, code: i.MATCH, index: int, tail: bool) -> Expansion:
        """Try the cases from `index` on."""
        case, routine = code.cases[index], self.routine
        if index + 1 == len(code.cases):
            statements, variables = insist(case.pattern, subject.node, routine, code.span)
            yield self.arm(statements, variables, case.body, tail, code.join)
            return
        test, statements, variables = take_apart(case.pattern, subject.node, routine)
        arm = self.arm(statements, variables, case.body, tail, code.join)
        if test is None:
            yield arm
        else:
            rest = self.match(subject, code, index + 1, tail)
            yield self.choose(Value(test, 4), arm, rest, tail, code.span)

    def arm(
        self, start: list[ast.stmt], bound: list[Variable], body: i.Code, tail: bool, join: i.Code
    ) -> Expansion:
        for statement in start:
            self.routine.block.emit(statement)
        height = len(self.environment)
        self.environment.extend(map(read, bound))
        yield self.run(body, tail, join)
        del self.environment[height:]

    # Closures.

    def closure(
        self,
        function: i.Function,
        variable: Variable,
        travels: bool,
        group: Collection[Variable] = (),
    ) -> Recursive[Closure]:
        outer, height = self.routine, len(self.environment)
        locus = None if travels else outer.locus
        self.routine = inner = Routine(self.module, locus, function.span, runs_once=False)
        inner.itself = variable
        inner.parameters = [inner.new_variable(name) for name in function.parameters]
        self.environment.extend(map(read, inner.parameters))
        yield self.run(function.body, tail=True)
        del self.environment[height:]
        self.routine = outer
        self.module.titles[variable.name] = (function.name, len(function.parameters))
        definition = inner.finish(variable.name, inner.parameters)
        closure = Closure(variable, inner, definition, travels, group)
        outer.make(closure)
        return closure

    def push_closure(self, function: i.Function, travels: bool) -> Expansion:
        variable = self.routine.new_variable(function.name)
        yield self.closure(function, variable, travels)
        self.routine.use(variable)
        self.routine.block.push(read(variable))

    # Other loci.

    def is_here(self, locus: str | int | None) -> bool:
        return isinstance(locus, str) and locus == self.routine.locus and locus not in self.pools

    def remote(self, body: i.Code, locus: str | None, span: Span) -> Expansion:
        block = self.routine.block
        name = block.pop() if locus is None else Value(ast.Constant(locus))
        inner = self.routine.fragment(locus, span)
        block.compute((yield self.send(inner, name, self.run(body, tail=True))), name)

    def send(self, inner: Routine, locus: Value, body: Expansion) -> Recursive[ast.expr]:
        """Make a fragment of `body`, and return the call that runs it on `locus`."""
        module, outer, self.routine = self.module, self.routine, inner
        yield body
        self.routine = outer
        name = module.names.fresh("block")
        module.titles[name] = ("<block>", None)
        module.units.append(Unit(inner.locus, inner.finish(name, list(inner.free))))
        if locus.variable is not None:
            outer.use(locus.variable)
        number = module.add_fragment(name, inner.locus, inner.span)
        arguments = [outer.use(module.code), locus.node, number, *map(outer.use, inner.free)]
        return self.at(inner.span, py.call("remote", *arguments))

    def group(self, members: Sequence[i.Member], computed: list[Value]) -> Expansion:
        """Expand a `let rec`, whose functions may be on several loci.

        The code visits each locus once to make its functions. On the way back, each function is
        given the siblings that were made after it.
        """
        variables = {self.routine.new_variable(m.function.name): m for m in members}
        self.environment.extend(map(read, variables))
        stops: dict[str | int | None, list[Variable]] = {None: []}
        for variable, member in variables.items():
            here = member.locus == ANY or self.is_here(member.locus)
            stops.setdefault(None if here else member.locus, []).append(variable)
        route = list(stops.items())
        travellers: list[Closure] = []

        def made_from(stop: int) -> list[Variable]:
            return [variable for _, made in route[stop:] for variable in made]

        def visit(stop: int) -> Expansion:
            routine = self.routine
            staying: list[Closure] = []
            routine.own.update(made_from(stop))
            for variable in route[stop][1]:
                member = variables[variable]
                closure = yield self.closure(
                    member.function, variable, member.locus == ANY, variables
                )
                (travellers if closure.travels else staying).append(closure)
            if later := made_from(stop + 1):
                place, span = route[stop + 1][0], variables[later[0]].function.span
                name = computed[place] if isinstance(place, int) else Value(ast.Constant(place))
                inner = routine.fragment(place if isinstance(place, str) else None, span)
                call = yield self.send(inner, name, visit(stop + 1))
                routine.block.emit(py.assign_all((v.name for v in later), call))
            # Each stop has its own copies of the travelling functions, and those copies
            # lack the later siblings too.
            routine.tie([*staying, *travellers])
            if stop:
                routine.block.emit(ast.Return(py.pack(map(routine.use, made_from(stop)))))

        yield visit(0)
