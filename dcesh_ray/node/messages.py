"""What nodes say to each other. The table in `Node` shows what each message does.

`k` points into the caller's continuation heap. A `payload` is a plain value or a `Parcel`, and is
always the last field.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from dcesh_ray.node.origin import Origin
from dcesh_ray.scheduler.chains import Chain
from dcesh_ray.serialize.endpoint import NodeId

#: A call's `flags`. A step may ask that the result be JOINED to the arguments that it was computed
#: from, or else be DETACHED from them.
JOINED, DETACHED = 1, 2
#: The context variables of a BRANCH end with it. So do those of a JOB, and its modes too.
BRANCH, JOB = 8, 16
#: A MOVABLE call may be recalled until it starts. With IF_IDLE it also bounces if its node is busy.
MOVABLE, IF_IDLE = 32, 64
#: Other nodes get the same message as one that is ONE_OF_MANY. A FOLLOWER's changes to lent data do
#: not go back, and nobody wants the result of one that is UNHEARD.
ONE_OF_MANY, FOLLOWER, UNHEARD = 128, 256, 512

#: A batch is its encoded messages, followed by the objects that the transport must carry itself.
Batch = tuple[Any, ...]


class Remote(NamedTuple):
    """REMOTE: run a fragment of the code that has the number `code` on the node `home`."""

    k: int
    origin: Origin
    chain: Chain
    #: The numbers of the states that the caller's context has on any node: see `claims.py`.
    states: tuple[int, ...]
    flags: int
    #: The caller's modes that go with the call, or None: see `scheduler/passed_modes.py`.
    modes: Any
    home: NodeId
    code: int
    fragment: int
    #: This grows with each call that the sender sends, or sends again. The `Journal` goes by it.
    serial: int
    #: If it is not None, `Step.find_subject` finds the function from this and from the code.
    subject: Any
    #: What the call has on loan, or None: see `Loans`.
    ticket: Any
    payload: Any


class Appl(NamedTuple):
    """APPL: apply the closure at `ptr`, or that object's `method`."""

    k: int
    origin: Origin
    chain: Chain
    states: tuple[int, ...]
    flags: int
    modes: Any
    ptr: int
    method: str | None
    ticket: Any
    payload: Any


class Ret(NamedTuple):
    """RET: resume a continuation. With a `failure`, the payload is the exception.

    If the payload is then None, the exception is the one that the call itself had thrown in.
    """

    k: int
    failure: Any
    #: What the callee has to say about the call's loans, or None.
    remark: Any
    payload: Any


class Changes(NamedTuple):
    """This is what I have changed in the data that you lent. It may be for your call `k`."""

    k: int
    header: Any
    payload: Any


class Keep(NamedTuple):
    """Your call `k` has left these states, which last for as long as you hold their pointers."""

    k: int
    #: For each pointer: whether its state is a thread's or a context's, its node, and its number.
    states: tuple[tuple[bool, NodeId, int], ...]
    payload: Any


class Start(Remote):
    """The REMOTE that starts a program, and is not one of the program's own messages."""

    __slots__ = ()


class Ask(NamedTuple):
    """Housekeeping: call `question(node, *payload)` beside the user's code, and answer with RET."""

    k: int
    question: Callable[..., Any]
    payload: Any


class Item(NamedTuple):
    """The next item of the stream that the call `k` has opened."""

    k: int
    payload: Any


class Credit(NamedTuple):
    """The reader of the stream `k` has taken so many more items and bytes.

    A negative number of items tells the stream to stop.
    """

    k: int
    items: int
    size: int


class Ahead(NamedTuple):
    """Here is your part of my code, which my next REMOTE names."""

    code: int
    payload: Any


class Cancel(NamedTuple):
    """Nobody waits for that call any more."""

    k: int
    #: Whether the cause is Ctrl-C.
    is_interrupt: bool = False


class Undeliverable(NamedTuple):
    """Stands in for a call, or for a RET or an ITEM, that could not be packed or opened."""

    k: int
    is_call: bool
    why: str
    payload: Any


class Recall(NamedTuple):
    """Another replica is idle: give back calls that have not started."""

    pool: str


class Bounce(NamedTuple):
    """These calls have not started, and never will here."""

    ks: tuple[int, ...]
    #: If it answers a RECALL, which it does even with no calls: the pool which that named.
    pool: str | None = None


class Output(NamedTuple):
    """Print this, on behalf of your call `k`. It is sent to a driver, or to the keeper.

    The payload of "stdout" and "stderr" is text. Other streams, such as "log", carry a parcel.
    """

    k: int
    serial: int
    stream: str
    payload: Any


class After(NamedTuple):
    """What I send next comes after these outputs. Each is (its reader, its writer, its serial)."""

    outputs: tuple[tuple[NodeId, NodeId, int], ...]


class Printed(NamedTuple):
    """Your `Output`s up to this one have been printed."""

    serial: int


class Ledger(NamedTuple):
    """The copies of your pointers have changed by so much, for each (ptr, holder, giver)."""

    changes: dict[tuple[int, NodeId, NodeId], int]


class Forget(NamedTuple):
    """Nothing can call that code of mine any more."""

    code: int


class Bulletin(NamedTuple):
    """Something has changed in the process of the driver `origin`."""

    origin: NodeId
    serial: int
    topic: Any
    payload: Any


class NewRoster(NamedTuple):
    """From the keeper: a `Change` to who serves each locus, and who is dead."""

    payload: Any


class Claimed(NamedTuple):
    """To an owner: my ledgers so far count all that the first so many dead nodes gave me."""

    deaths: int


class DeathsSeen(NamedTuple):
    """To the keeper: I know of so many deaths, and have sent CLAIMED to these owners."""

    deaths: int
    owners: tuple[NodeId, ...]


class DeathsSettled(NamedTuple):
    """From the keeper: every survivor knows of so many deaths."""

    deaths: int
    #: The nodes that have sent you CLAIMED, each with the number in its latest.
    claimants: dict[NodeId, int]


Call = Remote | Appl | Ask
Message = tuple[Any, ...]

#: On the wire a message is its index in this tuple and a bare tuple, which pickles faster.
KINDS: tuple[type[Message], ...] = (
    *(Remote, Appl, Ret, Start, Ask, Cancel, Recall, Bounce),
    *(Output, Printed, Ledger, Forget, NewRoster, DeathsSeen, Bulletin, Item, Credit, Ahead),
    *(Undeliverable, Keep, After, Claimed, DeathsSettled, Changes),
)

#: The paper's calls. They and their RETs are what `stats` counts and traces show.
COUNTED: dict[type, str] = {Remote: "REMOTE", Appl: "APPL"}
