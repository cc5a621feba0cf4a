"""Local `.dcesh` code, beside the same algorithm in plain Python. Each takes about 0.1 s."""

from __future__ import annotations

from collections.abc import Callable

FIB = """
let rec fib n = if n < 2 then n else fib(n - 1) + fib(n - 2) in
fib 29
"""


def fib(n):
    return n if n < 2 else fib(n - 1) + fib(n - 2)


TAK = """
let rec tak x y z =
  if y < x then tak (tak (x - 1) y z) (tak (y - 1) z x) (tak (z - 1) x y) else z
in
tak 24 16 8
"""


def tak(x, y, z):
    return tak(tak(x - 1, y, z), tak(y - 1, z, x), tak(z - 1, x, y)) if y < x else z


QUEENS = """
let rec safe(column, distance, placed) =
  match placed with
  | () -> true
  | (other, rest) ->
      other != column && other != column + distance && other != column - distance
      && safe(column, distance + 1, rest)
  end
in
let rec queens(size, rows, placed) = if0 rows then 1 else columns(size, rows, placed, 0, 0)
and columns(size, rows, placed, column, found) =
  if column == size then found
  else if safe(column, 1, placed) then
    columns(size, rows, placed, column + 1, found + queens(size, rows - 1, (column, placed)))
  else columns(size, rows, placed, column + 1, found)
in
queens(10, 10, ())
"""


def safe(column, distance, placed):
    while True:
        match placed:
            case None:
                return True
            case (other, placed):
                if other == column or other == column + distance or other == column - distance:
                    return False
                distance += 1


def queens(size, rows, placed):
    if rows == 0:
        return 1
    found = 0
    for column in range(size):
        if safe(column, 1, placed):
            found += queens(size, rows - 1, (column, placed))
    return found


SEARCH_TREE = """
data Tree = Leaf | Node(left, key, right) in
let rec insert(tree, k) =
  match tree with
  | Leaf -> Node(Leaf, k, Leaf)
  | Node(l, key, r) -> if k < key then Node(insert(l, k), key, r) else Node(l, key, insert(r, k))
  end
in
let rec height tree =
  match tree with
  | Leaf -> 0
  | Node(l, _, r) -> let a = height l in let b = height r in 1 + (if a > b then a else b)
  end
in
height(fold(insert, Leaf, map(λn. n * n * 7919 % 100003, range(15000))))
"""


class Node:
    __slots__ = ("key", "left", "right")

    def __init__(self, left, key, right):
        self.left, self.key, self.right = left, key, right


def insert(tree, k):
    if tree is None:
        return Node(None, k, None)
    if k < tree.key:
        return Node(insert(tree.left, k), tree.key, tree.right)
    return Node(tree.left, tree.key, insert(tree.right, k))


def height(tree):
    if tree is None:
        return 0
    a, b = height(tree.left), height(tree.right)
    return 1 + (a if a > b else b)


def search_tree(size):
    tree = None
    for n in range(size):
        tree = insert(tree, n * n * 7919 % 100003)
    return height(tree)


TAIL_LOOP = """
let rec loop(n, total) = if0 n then total else loop(n - 1, total + n % 7) in
loop(2000000, 0)
"""


def tail_loop(n, total):
    while n != 0:
        n, total = n - 1, total + n % 7
    return total


CLOSURES = """
let adder n = λx. x + n in
let compose(f, g) = λx. f(g(x)) in
let rec loop(n, total) =
  if0 n then total else loop(n - 1, compose(adder(n), adder(1))(total) % 1000)
in
loop(150000, 0)
"""


def adder(n):
    return lambda x: x + n


def compose(f, g):
    return lambda x: f(g(x))


def closures(n, total):
    while n != 0:
        n, total = n - 1, compose(adder(n), adder(1))(total) % 1000
    return total


CASES: dict[str, tuple[str, Callable[[], object]]] = {
    "fib": (FIB, lambda: fib(29)),
    "tak": (TAK, lambda: tak(24, 16, 8)),
    "queens": (QUEENS, lambda: queens(10, 10, None)),
    "search tree": (SEARCH_TREE, lambda: search_tree(15000)),
    "tail loop": (TAIL_LOOP, lambda: tail_loop(2000000, 0)),
    "closures": (CLOSURES, lambda: closures(150000, 0)),
}
