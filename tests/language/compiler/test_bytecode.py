from dcesh_ray.language.compiler import compile_program, disassemble
from dcesh_ray.language.compiler import instructions as i
from dcesh_ray.language.compiler.bytecode import compile_term
from dcesh_ray.language.syntax import parse


def bytecode(text):
    return compile_term(parse(text, "f").term)


def paper(code):
    """Code in the paper's notation."""
    match code:
        case i.RET() | i.END():
            return type(code).__name__
        case i.COND(_, then, otherwise):
            return f"COND ({paper(then)}) ({paper(otherwise)})"
        case i.CLOS(_, body):
            head = f"CLOS ({paper(body)})"
        case i.REMOTE(_, body, locus):
            head = f"REMOTE ({paper(body)}) {locus}"
        case i.VAR(_, n) | i.LIT(_, n):
            head = f"{type(code).__name__} {n}"
        case i.OP(_, operator):
            head = f"OP {operator.symbol}"
        case _:
            head = type(code).__name__
    return f"{head}; {paper(code.next)}"


def test_the_papers_example_compiles_to_the_papers_code():
    expected = "CLOS (VAR 0; RET); CLOS (CLOS (VAR 1; RET); RET); APPL; END"
    assert paper(bytecode("(λx. x) (λx y. x)")) == expected


def test_op_takes_the_top_of_the_stack_first_and_still_subtracts_left_to_right():
    code = bytecode("5 - 2")
    assert paper(code) == "LIT 5; LIT 2; OP -; END"
    assert code.next.next.operator(2, 5) == 3


def test_both_branches_of_cond_share_their_continuation():
    code = bytecode("(if0 1 then 2 else 3) + 4")
    assert paper(code) == "LIT 1; COND (LIT 2; LIT 4; OP +; END) (LIT 3; LIT 4; OP +; END)"
    assert code.next.then.next is code.next.otherwise.next is code.next.join


def test_only_a_closed_block_is_the_papers_remote():
    assert paper(bytecode("λy. {λx. x} @ A").body) == "REMOTE (CLOS (VAR 0; RET); RET) A; RET"
    assert isinstance(bytecode("λy. {λx. y} @ A").body, i.BLOCK)
    assert isinstance(bytecode("λy. {y @ B} @ A").body, i.BLOCK)


def test_a_saturated_call_of_a_curried_function_is_one_call():
    code = bytecode("let f a b = a in f 1 2").next
    assert paper(code) == "VAR 1; LIT 1; LIT 2; CALL; ENDLET; END"


def test_every_instruction_states_its_effect():
    table = [cls for cls in vars(i).values() if isinstance(cls, type) and i.Code in cls.__bases__]
    assert len(table) > 9
    assert all(cls.__doc__.splitlines()[0].endswith(".") for cls in table)


def test_the_listing_gives_each_locus_its_own_code():
    assert disassemble(compile_program('let n = 1 in\n{if0 n then "a" else ()} @ A', "f")) == (
        """\
# on main
program:
    1  LIT 1
    1  LET n
    2  BLOCK block 1 @ A
    1  ENDLET 1
    1  END

# on A
block 1:
    2  VAR 0
    2  COND
    2    then
    2      LIT "a"
    2    else
    2      LIT ()
    2  RET"""
    )
