"""Moves lent data between nodes, when a call needs it.

A node *releases* what it has changed to the lenders, and *fetches* from them what it is to read.
Before a fetch, the lender *gathers*: it has the nodes that may have changed those objects release
them. The functions that take a node are the other end of each request.

An object can come to be in two stocks: it is passed on, or stored in an older stock's object. A
reader is then told that it has *moved* to the older one, so that every node has one copy of it.

No node waits for another while it holds a lock, but for a supply, which waits for nobody.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError, NodeLostError, TransferError
from dcesh_ray.loans.following import Walk
from dcesh_ray.loans.frames import ARGUMENTS, GLOBALS, Frame
from dcesh_ray.loans.lasting import Globals, Shared
from dcesh_ray.loans.ledger import Name, Search, StockId
from dcesh_ray.loans.names import Keys, by_stock, is_here, latest, look_up, move, newly_lent
from dcesh_ray.loans.sending import Header, changed_in, send
from dcesh_ray.loans.shelf import Entry, Shelf
from dcesh_ray.loans.stock import Commit, Notes, Stock, Supply
from dcesh_ray.loans.tables import Tables, tables_of
from dcesh_ray.loans.variables import Key
from dcesh_ray.loans.wants import Wants, joined
from dcesh_ray.loans.watch import Watch
from dcesh_ray.node import Continuation, Node
from dcesh_ray.node.messages import Changes
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.task import shielded
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.parcels import unpack
from dcesh_ray.serialize.payloads import cannot_load

#: Names a `Changes` message: its stock, and its number among its sender's.
Receipt = tuple[StockId, int]


# Fetching


def need(frame: Frame, wants: Wants) -> None:
    """Have these wants of the frame's driver be as its view has them."""
    view, lending = frame.view, frame.lending
    if wants in frame.entries or view is None or view.home == lending.node_id or not wants.now:
        return
    shelf: Any = frame.shelf((view.home, 0))
    entry = shelf.entries.get(wants)
    is_behind = frame.holders and frame.changers_of(shelf.id)
    if entry is None or is_behind or not view.is_met_by(entry, lending.node_id):
        fetch(frame, defaultdict(set), wants)
        entry = frame.entries[wants]
    frame.entries[wants] = entry
    if shelf.aside:
        lending.tenancy.claim(shelf, [each for each in shelf.aside if each.key in entry.objects])
    if entry.needs_kept:
        need(frame, shelf.kept)


def refresh(frame: Frame, what: int) -> None:
    """Fetch again all that the frame watches of the globals, the arguments, or both."""
    keys: Keys = defaultdict(set)
    for watch in frame.all_watches():
        if isinstance(watch.ledger, Shelf) and what & (
            ARGUMENTS if watch.ledger.id[1] else GLOBALS
        ):
            keys[watch.ledger.id].update(watch.objects)
    if frame.globals_id in keys:
        fetch(frame, keys, joined([Wants(is_lenient=True), *frame.entries]), is_refresh=True)
    elif keys:
        fetch(frame, keys)


def resolve(frame: Frame, names: Sequence[Name], wants: Wants | None = None) -> list[Any]:
    """Return the objects with these names, once they are up to date here and watched."""
    if wants is not None:
        need(frame, wants)
    wanted = [latest(frame, name) for name in names]
    if keys := by_stock(name for name in wanted if not frame.is_watching(*name)):
        fetch(frame, keys)
    return look_up(frame, wanted)


def fetch(frame: Frame, keys: Keys, wants: Wants | None = None, is_refresh: bool = False) -> None:
    """Bring these objects, and all that they lead to, up to date on this node. Then watch them."""
    lending, globals_id = frame.lending, frame.globals_id
    is_home = globals_id is None or globals_id[0] == lending.node_id
    is_whole = any(stock_id[1] for stock_id in keys)
    is_wanted = not is_home and (wants is not None or globals_id in keys)
    must_gather = is_wanted and bool(frame.changers_of(globals_id))
    while True:
        asked = set(keys.get(globals_id, ()))  # type: ignore[arg-type]
        if must_gather:
            is_whole |= _have_globals_gathered(frame, wants, asked)
        if is_whole:
            frame.is_mixed = True
            _have_arguments_gathered(frame, keys)
        if is_home or not (wants is not None or globals_id in keys):
            break
        assert globals_id is not None
        if keys[globals_id] - asked and frame.changers_of(globals_id):
            _have_globals_gathered(frame, wants, keys[globals_id])
        if _pull_globals(frame, wants, keys[globals_id], must_gather or is_whole, is_refresh):
            break
        must_gather = True
    if globals_id is not None and is_home and globals_id in keys and lending.globals is not None:
        take_own(frame, lending.globals.at(keys[globals_id]).values())
    for stock_id in frame.stocks:
        if keys.get(stock_id) and (stock_id[0] != lending.node_id or stock_id in frame.shelves):
            _pull_arguments(frame, frame.shelf(stock_id), keys[stock_id])


def _have_globals_gathered(frame: Frame, wants: Wants | None, keys: Collection[Key]) -> bool:
    """Return whether some of those globals are among the arguments too."""
    assert frame.view is not None
    request = frame.context, wants, list(keys)
    stirred: int = frame.lending.node.ask(frame.view.home, _gather_globals, *request)
    frame.stir(stirred)
    return bool(stirred & ARGUMENTS)


def _have_arguments_gathered(frame: Frame, keys: Keys) -> None:
    """Have each lender gather, and move what has moved. `keys` gains all that they lead to."""
    lending = frame.lending
    for stock_id in reversed(frame.stocks):
        ledger = frame.ledger(stock_id)
        if isinstance(ledger, Stock) and keys.get(stock_id):
            for other, found in take_own(frame, ledger.at(keys[stock_id]).values()).items():
                keys[other].update(found)
        elif isinstance(ledger, Shelf) or (keys.get(stock_id) and stock_id[0] != lending.node_id):
            shelf = frame.shelf(stock_id)
            request = (
                frame.context,
                stock_id,
                shelf.reader_id,
                lending.node_id,
                list(keys[stock_id]),
            )
            moved, foreign, dirty, stirred = lending.node.ask(
                stock_id[0], _gather_arguments, *request
            )
            frame.stir(stirred)
            if dirty:
                frame.add_holder(stock_id[0], dirty)
            move(frame, shelf, moved)
            for older, key in (*moved.values(), *foreign):
                keys[older].add(key)
            keys[stock_id].difference_update(moved)


def _await_supply(shelf: Shelf, frame: Frame) -> Any:
    """Take in the answer to the shelf's request. If the wait is cut short, the next one does it."""
    call: Continuation = shelf.pending
    caller = current_caller()
    with caller:
        shelf.wake = caller.wake
        try:
            wait_until(lambda: call.is_over)
        finally:
            del shelf.wake
        with shielded():
            shelf.pending = None
            if (answer := call.result()) is None:
                return None
            supply: Supply = answer[0]
            shelf.drop_swept(supply.dropped)
            try:
                if supply.wants is not None:
                    need(frame, supply.wants)
                lacking = (name for name in supply.names if name[0] != shelf.id)
                if keys := by_stock(name for name in lacking if not is_here(frame, name)):
                    fetch(frame, keys)
                named = look_up(frame, supply.names)
            except BaseException:
                shelf.give_up(supply)
                raise
            return shelf.take(supply, named, frame.older_ids(shelf.id)), *answer


def _pull(frame: Frame, shelf: Shelf, question: Any, *args: Any) -> Any:
    if shelf.pending is not None:
        with suppress(DceshError):
            _await_supply(shelf, frame)
    request = frame.context, frame.lending.node_id, shelf.take_notes(), *args
    shelf.pending = frame.lending.node.tell(
        shelf.id[0], question, *request, on_end=lambda _: shelf.wake()
    )
    return _await_supply(shelf, frame)


def _pull_arguments(frame: Frame, shelf: Shelf, keys: Collection[Key]) -> None:
    with shelf.lock:
        found, _ = _pull(frame, shelf, _supply_arguments, shelf.id, shelf.reader_id, list(keys))
        frame.watch(shelf, found)


def _pull_globals(
    frame: Frame, wants: Wants | None, keys: Collection[Key], is_gathered: bool, is_refresh: bool
) -> bool:
    """Return False if some of them turn out to be arguments too, which must be gathered first."""
    assert frame.view is not None
    shelf: Any = frame.shelf((frame.view.home, 0))
    with shelf.lock:
        answer = _pull(frame, shelf, _supply_globals, wants, list(keys), is_gathered, frame.title)
        if answer is None:
            return False
        found, _, is_common, stamps, kept, needs_kept = answer
        frame.view = view = frame.view._replace(
            stamps=frame.view.stamps if frame.view.marks and frame.view.stamps else stamps
        )
        frame.lending.keep(shelf, kept)
        if keys or wants is None:
            entry: Any = frame.watch(shelf, found)
            if is_refresh:
                frame.entries = dict.fromkeys(frame.entries, entry)
        if wants is not None and not is_refresh:
            entry = shelf.entries.get(wants)
            if entry is None or entry.objects.keys() != found.keys():
                entry = shelf.entries[wants] = Entry(shelf, found)
            frame.entries[wants] = entry
        entry.needs_kept |= needs_kept
        if is_refresh or not keys or len(entry.objects) == len(found):
            entry.note_token(view.tokens[not is_common], stamps[0])
        if shelf.aside:
            frame.lending.tenancy.claim(shelf, [each for each in shelf.aside if each.key in found])
    return True


# The lender's side of fetching


def gather(frame: Frame, roots: Iterable[Any], after: StockId | None = None) -> Walk:
    """Have other nodes release their changes to what `roots` lead to, of all that this node lent.

    With `after`, only the stocks that are younger than that one count.
    """
    roots, node = list(roots), frame.lending.node
    ledgers = frame.ledgers()[len(frame.older_than(after)) :] if after else frame.ledgers()
    stocks = [each for each in ledgers if isinstance(each, Stock) and frame.changers_of(each.id)]
    asked: Keys = defaultdict(set)
    while True:
        walk = Walk()
        walk.run(roots)
        requests: defaultdict[NodeId, dict[StockId, list[Key]]] = defaultdict(dict)
        for stock in stocks:
            if new := walk.within(stock).keys() - asked[stock.id]:
                asked[stock.id] |= new
                for node_id in frame.changers_of(stock.id):
                    requests[node_id][stock.id] = list(new)
        stirred = 0
        for node_id in [each for each in reversed(frame.holders) if each in requests]:
            with suppress(NodeLostError):  # Its call is lost with it, and so is this one.
                stirred |= node.ask(node_id, _release, frame.context, requests[node_id])
            # Another call there may have sent these changes already, along with its own result.
            for stock in stocks:
                if stock.inboxes.get(node_id):
                    drain(frame.lending, stock, node_id)
                    stirred |= ARGUMENTS if stock.id[1] else GLOBALS
        frame.stir(stirred)
        if not stirred:
            return walk


def take_own(frame: Frame, roots: Iterable[Any]) -> dict[StockId, Collection[Key]]:
    """Gather and watch the lent objects that `roots` lead to. Return the borrowed ones."""
    walk, borrowed = gather(frame, roots), {}
    for ledger in frame.ledgers():
        found = walk.within(ledger)
        if isinstance(ledger, Globals) and (term := frame.term) is not None:
            found = {
                k: obj
                for k, obj in found.items()
                if any(k in each.objects for each in term.watches)
            }
        if found and isinstance(ledger, Stock):
            watch_own(frame, ledger, found)
        elif found:
            borrowed[ledger.id] = found.keys()
    return borrowed  # type: ignore[return-value]


def watch_own(frame: Frame, stock: Stock, objects: dict[Key, Any]) -> None:
    """Watch objects that this node has lent, as its own code is about to run on them."""
    if frame.task is None and stock.frame is not None and not stock.frame.is_over:
        return
    with stock.lock:
        stock.fill_in(objects)
        if stock.is_jobs:
            watched = frame.watches.get(stock.id)
            stock.note_drift(stock.at(objects.keys() - (watched.objects if watched else ())))
        elif frame.has_gone_on(stock):
            stock.scan(Watch(stock, objects))
        frame.watch(stock, objects)


def _stock_at(lending: Tables, stock_id: StockId) -> Stock:
    if (stock := lending.stocks.get(stock_id)) is None:
        raise TransferError(
            f"the call to which `{lending.node.locus}` had lent this data has ended, and a job "
            "that it started still uses that. Wait for the job, or pass it a copy.deepcopy(...)"
        )
    return stock


def _gather_globals(node: Node, context: Any, wants: Wants | None, keys: list[Key]) -> int:
    lending = tables_of(node)
    frame, stock = Frame(lending, context), lending.globals
    assert stock is not None and frame.view is not None
    drain_all(lending, stock)
    known: set[Key] = set()
    while True:
        with stock.lock:
            found = stock.find(frame.term, frame.view.marks, wants or Wants(), keys)[0].found
        if found.keys() <= known:
            break
        known |= found.keys()
        before, frame.stirred = frame.stirred, 0
        gather(frame, found.values())
        is_settled, frame.stirred = not frame.stirred, frame.stirred | before
        if is_settled:
            break
    if common := _among_arguments(frame, found):
        frame.scan(stock, Watch(stock, common))
        frame.stirred |= ARGUMENTS
    return frame.stirred


def _among_arguments(frame: Frame, found: dict[Key, Any]) -> dict[Key, Any]:
    own = [each.keys for each in frame.ledgers() if isinstance(each, Stock) and each.id[1]]
    return {key: obj for ids in own for key, obj in found.items() if id(obj) in ids}


def _supply_globals(
    node: Node,
    context: Any,
    reader_id: NodeId,
    notes: Any,
    wants: Wants | None,
    keys: list[Key],
    is_gathered: bool,
    user: str,
) -> tuple[Any, ...] | None:
    lending, wanted = tables_of(node), wants or Wants()
    frame, stock = Frame(lending, context), lending.globals
    assert stock is not None and frame.view is not None
    view, term = frame.view, frame.term
    drain(lending, stock, reader_id)
    with stock.lock:
        reader = stock.reader(reader_id, Notes(*notes))
        find = partial(stock.find, term, view.marks, wanted, keys)
        if frame.stocks and not is_gathered and _among_arguments(frame, find()[0].found):
            return None
        supply, search, is_planned = stock.supply_globals(reader, find, wanted.is_lenient, user)
        if term is None:  # Nothing else would hold these keys until the call's result is opened.
            stock.keep_named(list(search.found), node.outgoing.cells.get(view.k))
        kept = search.kept
        stock.keep(locus_in(reader_id), kept)
        lending.note_keeping()
        is_timely = term is not None and (term.moment is not None or stock.moment == view.moment)
        is_common = is_planned and is_timely and stock.marked.keys().isdisjoint(view.marks)
        return supply._replace(roots=keys), is_common, stock.stamps, kept, search.has_pointers


def _gather_arguments(
    node: Node, context: Any, stock_id: StockId, reader_id: str, asker: NodeId, keys: list[Key]
) -> tuple[Any, ...]:
    """Gather, and say which objects have moved, and which older ones the others lead to."""
    lending = tables_of(node)
    frame, stock = Frame(lending, context), _stock_at(lending, stock_id)
    drain_all(lending, stock)
    with stock.lock:
        seen = stock.reader(reader_id, Notes.empty()).seen
    gather(frame, stock.at(keys).values(), stock_id)

    def find_common() -> dict[Key, Any]:
        ids = {each for older in frame.older_ids(stock_id) for each in stock.keys.keys() & older}
        return stock.at({stock.keys[each] for each in ids} & {*seen, *keys})

    if find_common().keys() & seen.keys():
        frame.add_holder(asker, [stock_id])
        gather(frame, find_common().values(), stock_id)
    older, common = frame.older_than(stock_id), find_common()
    name_of = frame.namer(older)
    moved = {key: name for key, obj in common.items() if (name := name_of(obj))}
    moved = {key: name for key, name in moved.items() if name[0][0] != asker or key not in seen}
    dirty = []
    for ledger in older:
        own = ledger.at(key for owner, key in moved.values() if owner == ledger.id)
        if own and isinstance(ledger, Stock):
            frame.scan(ledger, Watch(ledger, own))
        elif own:
            dirty.append(ledger.id)
    with stock.lock:
        for key in moved:
            seen.pop(key, None)
        foreign = Search(stock, frame.older_ids(stock_id)).run(stock.at(keys).values()).foreign
    return moved, [*filter(None, map(name_of, foreign.values()))], dirty, frame.stirred


def _supply_arguments(
    node: Node,
    context: Any,
    sender: NodeId,
    notes: Any,
    stock_id: StockId,
    reader_id: str,
    keys: list[Key],
) -> tuple[Supply]:
    lending = tables_of(node)
    frame, stock = Frame(lending, context), _stock_at(lending, stock_id)
    drain(lending, stock, sender)
    with stock.lock:
        reader = stock.reader(reader_id, Notes(*notes))
        search = Search(stock, frame.older_ids(stock_id), lambda: stock.pointers_among(keys))
        search.run(stock.at(keys).values())
        stock.fill_in(search.found)
        supply = stock.supply(
            reader, search, stock.looks.__getitem__, frame.namer(frame.older_than(stock_id))
        )
    return (supply._replace(roots=keys, wants=lending.wants_in(search, frame.view)[0]),)


# Releasing


def release(
    frame: Frame,
    changed: dict[Shelf, set[Key]],
    replies: Sequence[tuple[NodeId, int]] = (),
    is_last: bool = False,
) -> list[Receipt]:
    """Send these changes to their lenders, and wait until they are taken in.

    `replies` are calls of one sender that are ending, each as that node and its `k`. If all the
    changes are for that node, return what their RETs must name instead.
    """
    common, receipts = newly_lent(frame) if frame.stirred else {}, []
    lenders = {shelf.id[0] for shelf in changed} | {stock_id[0] for stock_id in frame.carried}
    riding = replies if not common and lenders <= {node_id for node_id, _ in replies[:1]} else ()
    for shelf in [each for each in reversed(frame.ledgers()) if each in changed]:
        assert isinstance(shelf, Shelf)
        is_own = bool(riding) and shelf.id == frame.own_id
        ends_loan = is_last and is_own and len(changed) == 1 and not frame.carried
        with shelf.lock:
            if shelf.pending is not None:
                _await_supply(shelf, frame)
            number = send(frame, shelf, changed[shelf], riding, ends_loan)
        if number:
            if not riding:
                confirm(frame, [(shelf.id, number)])
                continue
            receipts.append((shelf.id, number))
            frame.stir(0 if is_own else ARGUMENTS if shelf.id[1] else GLOBALS)
    carried, frame.carried = frame.carried, {}
    if riding:
        receipts += carried.items()
        frame.stir(sum({ARGUMENTS if stock_id[1] else GLOBALS for stock_id in carried}))
    else:
        confirm(frame, carried.items())
    hand_up(frame, common)
    return receipts


def confirm(frame: Frame, receipts: Iterable[Receipt]) -> None:
    """Wait until the lenders have taken these changes in."""
    node = frame.lending.node
    for stock_id, number in receipts:
        frame.stir(ARGUMENTS if stock_id[1] else GLOBALS)
        with shielded():
            frame.stir(node.ask(stock_id[0], _take_changes, stock_id, node.node_id, number))


def _release(node: Node, context: Any, keys: dict[StockId, list[Key]]) -> int:
    """Release what these objects lead to, for a lender that is gathering."""
    lending = tables_of(node)
    frame = Frame(lending, context)
    shelves = [shelf for each in keys if (shelf := lending.shelves.get(each)) is not None]
    for shelf in shelves:
        frame.hold(shelf)
    asked = {shelf: shelf.at(keys[shelf.id]) for shelf in shelves}
    oldest = next((each.id for each in frame.ledgers() if each in asked), None)
    if oldest is None:
        return 0
    walk = gather(frame, [obj for found in asked.values() for obj in found.values()], oldest)
    borrowed = (each for each in frame.ledgers() if isinstance(each, Shelf))
    watches = [Watch(each, walk.within(each) | asked.get(each, {})) for each in borrowed]
    release(frame, changed_in(frame, watches))
    return frame.stirred


def hand_up(frame: Frame, common: dict[Shelf, dict[Key, Name]]) -> None:
    """Tell the lenders of these objects that they are this node's to lend from now on."""
    for shelf, moved in common.items():
        request = frame.context[:2], shelf.id, shelf.reader_id, moved
        frame.stir(ARGUMENTS)
        move(frame, shelf, moved)
        frame.lending.node.ask(shelf.id[0], _note_moved, *request)


def _note_moved(
    node: Node, context: Any, stock_id: StockId, reader_id: str, moved: dict[Key, Name]
) -> None:
    lending = tables_of(node)
    frame, stock = Frame(lending, (*context, (), (), True)), lending.stocks.get(stock_id)
    if stock is None:
        return
    with stock.lock:
        for key in moved:
            stock.reader(reader_id, Notes.empty()).seen.pop(key, None)
    keys = by_stock(moved.values())
    for older in keys:
        shelf = frame.shelf(older)
        with shelf.lock:
            shelf.move_in(
                {new: stock.objects[key] for key, (owner, new) in moved.items() if owner == older}
            )
    fetch(frame, keys)
    _hand_watches(frame, stock)


def _hand_watches(frame: Frame, stock: Stock) -> None:
    """Have the task that has lent a stock watch what its objects have come to hold."""
    if (maker := stock.frame) is not None and not maker.is_over:
        for watch in frame.all_watches():
            if watch.ledger is not stock:
                maker.watch(watch.ledger, watch.objects)


# The lender's side of releasing


class Arrival(NamedTuple):
    header: Header
    parcel: Any
    #: The call whose RET is to follow, if that is under way.
    call: Continuation | None


def accept(lending: Tables, sender: NodeId, changes: Changes) -> None:
    header = Header(*changes.header)
    if (stock := lending.stocks.get(header.stock_id)) is not None:
        call = lending.node.outgoing.cells.get(changes.k)
        stock.inboxes[sender].append(Arrival(header, changes.payload, call))
    else:
        lending.node.collector.discard(changes)


def _take_changes(node: Node, stock_id: StockId, sender: NodeId, number: int) -> int:
    return collect(tables_of(node), sender, (stock_id, number))


def collect(lending: Tables, sender: NodeId, receipt: Receipt) -> int:
    """Take in the changes with that receipt, or raise what that has raised. Say what has moved."""
    stock_id, number = receipt
    stock = _stock_at(lending, stock_id)
    if stock.has_borrowed and stock.frame is not None and stock.frame.is_over:
        raise TransferError(
            f"a job or generator has changed an argument that `{lending.node.locus}` had only "
            "borrowed, in a call that has ended since. Finish it within that call, or pass a "
            "dc.ref(...)"
        )
    inbox = stock.inboxes[sender]
    drain(lending, stock, sender, number)
    if inbox.done < number:
        raise NodeLostError(
            locus_in(sender), "the call's changes to its caller's data went with it"
        )
    if isinstance(outcome := inbox.outcomes.pop(number, None), Exception):
        raise outcome
    if outcome is None:
        return 0
    # This waits for other nodes, which may in turn need the inbox, so it is done only now.
    hand_up(outcome, newly_lent(outcome))
    return outcome.stirred  # type: ignore[no-any-return]


def drain_all(lending: Tables, stock: Stock) -> None:
    for sender in [each for each, inbox in list(stock.inboxes.items()) if inbox]:
        if sender not in lending.node.roster.dead:
            drain(lending, stock, sender, is_patient=False)


def drain(
    lending: Tables, stock: Stock, sender: NodeId, last: int | None = None, is_patient: bool = True
) -> None:
    """Take in a node's changes, in the order in which it made them."""
    if (inbox := stock.inboxes.get(sender)) is None or not inbox.lock.acquire(is_patient):
        return
    try:
        while inbox and (last is None or inbox[0].header.number <= last):
            header, parcel, call = inbox[0]
            if call is not None:
                call.has_changed_data = True
            # A retry reads that flag after its node's death, so the death is read after the flag.
            if not is_patient and sender in lending.node.roster.dead:
                return
            inbox.popleft()
            try:
                with shielded():
                    outcome: Frame | Exception | None = _take_in(
                        lending, stock, sender, header, parcel
                    )
            except Exception as error:
                outcome = error.with_traceback(None)
            inbox.done = header.number
            if outcome and not (call is not None and call.is_cancelled):
                inbox.outcomes[header.number] = outcome
    finally:
        inbox.lock.release()


def _take_in(
    lending: Tables, stock: Stock, sender: NodeId, header: Header, parcel: Any
) -> Frame | None:
    """Return the frame in which it has done so, if more than the lent objects has changed."""
    frame = Frame(lending, (*header.context, (), (), True))
    node, is_globals = lending.node, isinstance(stock, Globals)
    with stock.lock:
        reader = stock.reader(header.reader_id, Notes(*header.notes))
    try:
        keys = by_stock(header.names)
        for other in keys.keys() - {stock.id}:
            if (own := lending.stocks.get(other)) is not None:
                drain(lending, own, sender, header.number)
        if header.wants:
            need(frame, Wants(*header.wants))
        if borrowed := {each: found for each, found in keys.items() if each[0] != node.node_id}:
            fetch(frame, defaultdict(set, borrowed))
        parcel.named = look_up(frame, header.names)
        try:
            objects, edits, _ = unpack(node.endpoint, parcel, is_code=True)
        except Exception as error:
            raise cannot_load("the changes to the caller's data", sender, node.locus, error)  # noqa: B904
        new = dict(zip(header.new, objects, strict=True))
        commit = Commit(sender, new, edits, header.remade, header.is_last)
        term, marks = frame.term, frame.view.marks if frame.view else ()
        with stock.lock:
            how = Shared(sender, term, marks, header.hidden_from)
            # What the reader has as a younger stock's is not its copy from this one, if it has any.
            older = {each.id for each in frame.older_than(stock.id)} | {stock.id}
            adopted = [
                obj
                for obj, name in zip(parcel.named, header.names, strict=True)
                if name[0] not in older
            ]
            reader.repoint.update(map(id, adopted))
            search = stock.take_in(reader, commit, frame.older_ids(stock.id), how)
            if adopted and search is not None:
                known = [each.objects for each in term.watches] if term and is_globals else []
                stock.scan(
                    Watch(stock, stock.at(set(search.found).difference(*known))),
                    frame.older_ids(stock.id),
                    how,
                )
    except Exception:
        with stock.lock:
            stock.refuse(reader, header.new, header.edited)
            if isinstance(stock, Globals):
                stock.note_commit("")
        raise
    if is_globals and term is not None and search is not None:
        term.plan.add(search.found)
    _hand_watches(frame, stock)
    if stock.id[1] and reader.repoint and not header.is_last:
        frame.stir(ARGUMENTS)
    return frame if borrowed or frame.stirred else None
