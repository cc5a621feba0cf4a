"""An independent check on the compiler: a plain interpreter of terms, and programs to give both."""

import random

from dcesh_ray.language.syntax import parse
from dcesh_ray.language.syntax import terms as t


def interpret(text, **names):
    parsed = parse(text, "<reference>", names=names)
    return evaluate(parsed.term, {binder: names[binder.name] for binder in parsed.inputs})


def evaluate(term, env):
    match term:
        case t.Var(_, binder):
            return env[binder]
        case t.Lit(_, value):
            return value
        case t.Lam(_, parameters, body):
            return lambda *values: evaluate(body, env | dict(zip(parameters, values, strict=True)))
        case t.App(_, function, arguments):
            return evaluate(function, env)(*[evaluate(argument, env) for argument in arguments])
        case t.Op(_, operator, first, second):
            n2 = evaluate(second, env)
            return operator(evaluate(first, env), n2)
        case t.If0(_, test, then, otherwise):
            return evaluate(then if evaluate(test, env) == 0 else otherwise, env)
        case t.If(_, test, then, otherwise):
            return evaluate(then if evaluate(test, env) else otherwise, env)
        case t.At(_, body) | t.Anywhere(_, body):
            return evaluate(body, env)
        case t.AtComputed(_, body, first) | t.Seq(_, first, body):
            evaluate(first, env)
            return evaluate(body, env)
        case t.Let(_, binder, value, body):
            return evaluate(body, env | {binder: evaluate(value, env)})
        case t.LetRec(_, definitions, body):
            env = dict(env)
            env.update({d.binder: evaluate(d.function, env) for d in definitions})
            return evaluate(body, env)
        case t.Logical(_, "&&", left, right):
            return evaluate(left, env) and evaluate(right, env)
        case t.Logical(_, "||", left, right):
            return evaluate(left, env) or evaluate(right, env)
        case t.Neg(_, operand):
            return -evaluate(operand, env)
        case t.Build(_, shape, items):
            return (shape, [evaluate(item, env) for item in items])
        case t.Match(_, subject, arms):
            value = evaluate(subject, env)
            for arm in arms:
                if (bound := fit(arm.pattern, value)) is not None:
                    return evaluate(arm.body, env | dict(zip(arm.binders, bound, strict=True)))
    raise AssertionError(term)


def fit(pattern, value):
    match pattern, value:
        case t.Bind(name), _:
            return [] if name == "_" else [value]
        case t.Equal(literal), _ if literal == value:
            return []
        case t.Unpack(shape, patterns, rest), (kind, items) if kind == shape:
            if len(items) == len(patterns) or (rest and len(items) > len(patterns)):
                parts = [*map(fit, patterns, items)]
                parts += [fit(rest, (list, items[len(patterns) :]))] if rest else []
                return None if None in parts else [bound for part in parts for bound in part]
    return None


# In a form, # is a number, and #xy a number with x and y in scope. F is a function from numbers to
# numbers, and #f a number with f in scope. @ is perhaps a locus.
FORMS = [
    "note(#)",
    "note(#) - note(#)",
    "# + #",
    "# * # % 11",
    "-#",
    "#; #",
    "# < # && #",
    "# != # || #",
    "# && # || #",
    "if # < # then # else #",
    "if0 # % 2 then # else #",
    "let x = # in #x",
    "let (x, y) = (#, #) in #xy",
    "let (_, [y]) = (#, [#]) in #y",
    "match [#, #] with [0, x] -> #x | [1, .._] -> # | [x, y, ..more] -> #xy end",
    "match (if # then Two(#, One(#)) else Zero) with Two(x, One(y)) -> #xy | Zero -> # end",
    "{#} @ A",
    "{#} @ B",
    '{#} @ (if # then "A" else "main")',
    "F(#)",
    "F(#)",
    "let f x @ = #x in #f",
    "let c x y @ = #xy in let f = c # in c # # + #f",
    "let rec r(x, y, f) @ = if x < 1 then #xyf else r(x - 1, #xy, λz. #xyzf) in r(2, #, F)",
    "let rec r x y @ = x < 1 || r (x - 1) #xy in r 2 #",
    "let rec p x @ = if x < 1 then #x else q x # and q x y @ = s(x - 1) + #xy"
    " and s x @ = p x + #x in p 2",
]
PLACES = ["", "", "@ A", "@ B", "@ any", "@ workers", '@ ("A")']


def program(seed):
    """A program that gives a number, and calls `note` in an order that matters."""
    rng = random.Random(seed)

    def number(depth, numbers, functions):
        if depth <= 0 or rng.random() < 0.15:
            leaf = rng.choice([*numbers, *numbers, "0", "1", "2"])
            return f"(note {leaf})" if rng.random() < 0.3 else leaf
        form, text, at = rng.choice(FORMS), "", 0
        while at < len(form):
            character, at = form[at], at + 1
            if character == "#":
                inner, known = set(numbers), set(functions)
                while form[at : at + 1] in ("x", "y", "z", "f"):
                    (known if form[at] == "f" else inner).add(form[at])
                    at += 1
                text += number(depth - rng.choice([1, 2]), sorted(inner), sorted(known))
            elif character == "F":
                fresh = f"(λz. {number(depth - 1, sorted({*numbers, 'z'}), functions)})"
                text += rng.choice([*functions, *functions, fresh])
            elif form[at - 1 : at + 2] == "@ =":
                text += rng.choice(PLACES)
            else:
                text += character
        return f"({text})"

    return f"data T = Zero | One(a) | Two(a, b) in {number(4, [], [])}"
