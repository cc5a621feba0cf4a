"""The items of one batch: the arguments that they make, and the result or error that each gets."""

from __future__ import annotations

import inspect
import io
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError
from dcesh_ray._frames import hide_our_frames
from dcesh_ray.handles.callables import RemoteCallable
from dcesh_ray.handles.refs import RefBase
from dcesh_ray.integrations import loaded_integrations
from dcesh_ray.serialize.exceptions import reduce_exception
from dcesh_ray.serialize.payloads import Args, Kwargs


class Options(NamedTuple):
    """What is known of a batched function from its definition."""

    name: str
    #: The number of its parameters, and the names of those that must be given by keyword.
    arity: int
    keywords: tuple[str, ...]
    is_method: bool
    size: int
    wait: float
    splits: bool


class Item:
    """One caller's arguments, and then what came of them."""

    value: Any = None
    error: BaseException | None = None
    is_done = False
    #: False once its caller has timed out, or been cancelled.
    is_wanted = True

    def __init__(self, row: Args, wake: Callable[[], object]) -> None:
        self.row, self.wake = row, wake

    def succeed(self, value: Any) -> None:
        self.value, self.is_done = value, True
        self.wake()

    def fail(self, error: BaseException) -> None:
        self.error, self.is_done = error, True
        self.wake()

    def result(self) -> Any:
        if self.error is None:
            return self.value
        raise vars(self).pop("error")


class Batch:
    """The items that share a run. With `split_on_error`, a group that fails becomes two more."""

    def __init__(self, options: Options, items: list[Item]) -> None:
        self.items, self._options = items, options
        self._groups = [items]
        self._snapshots: dict[Item, _Snapshot] = {}

    def runs(self) -> Iterator[tuple[list[Item], list[Any], Kwargs]]:
        """Give each group that is to run, with the body's arguments for it."""
        options = self._options
        if options.splits and len(self.items) > 1:
            # The body may change or consume its items, so they are copied before it sees them.
            self._snapshots = {it: _Snapshot(it.row[options.is_method :]) for it in self.items}
        while self._groups:
            if group := [item for item in self._groups.pop() if item.is_wanted]:
                rows = (item.row for item in group)
                columns: list[Any] = [list(column) for column in zip(*rows, strict=True)]
                if options.is_method:
                    columns[0] = columns[0][0]
                end = options.arity - len(options.keywords)
                yield group, columns[:end], dict(zip(options.keywords, columns[end:], strict=True))

    def hand_out(self, group: list[Item], results: Any) -> None:
        values = _values_in(results)
        if values is not None and len(values) == len(group):
            for item, value in zip(group, values, strict=True):
                item.succeed(value)
            return
        gave = f"a {type(results).__name__}" if values is None else f"{len(values)} results"
        text = (
            f"the batched function `{self._options.name}` was given {len(group)} items, and gave "
            f"{gave}. It must return a list or an array with one result for each, in their order"
        )
        if values is None:
            text += '. For columns, write list(zip(a, b)) or frame.to_dict("records")'
        for item in group:
            item.fail(DceshError(text))

    def fail(self, group: list[Item], error: Exception) -> None:
        hide_our_frames(error)
        if not self._options.splits:
            note = (
                f"This failed a whole batch of `{self._options.name}`, of size {len(group)}. With "
                "dc.batch(split_on_error=True) its halves run again, until a bad item fails alone"
            )
            for item in group:
                item.fail(_copy_of(error, note))
        elif len(group) == 1:
            group[0].fail(_copy_of(error))
        else:
            fresh = [item for item in group if self._renew(item, error)]
            self._groups += fresh[len(fresh) // 2 :], fresh[: len(fresh) // 2]

    def _renew(self, item: Item, error: Exception) -> bool:
        """Give the item fresh copies of its arguments, or else fail it with its batch's `error`."""
        try:
            item.row = (*item.row[: self._options.is_method], *self._snapshots[item].load())
        except Exception as why:
            note = (
                f"This failed a batch of `{self._options.name}`. In spite of split_on_error, this "
                f"call was not run again, as its arguments cannot be copied: {why}"
            )
            item.fail(_copy_of(error, note))
        return not item.is_done

    def abort(self, error: BaseException) -> None:
        """Fail the items that are left, as the run has ended without their results."""
        for item in self.items:
            if item.is_wanted and not item.is_done:
                item.fail(_copy_of(error))


def _values_in(results: Any) -> list[Any] | None:
    """Return the results by position, or None if iterating could give anything else.

    A table or a mapping gives its labels, and a tuple is how a function returns several columns.
    """
    if type(results) is list:
        return results
    if isinstance(results, tuple | str | bytes | bytearray | Mapping):
        return None
    is_array = hasattr(type(results), "__array__") and not hasattr(results, "columns")
    if not (is_array or isinstance(results, Sequence)):
        return None
    with suppress(TypeError):  # An array with no dimensions cannot be iterated.
        values = list(results)
        # A Series is accepted only if its labels are its positions, as it may have been sorted.
        if not hasattr(results, "keys") or list(results.keys()) == list(range(len(values))):
            return values
    return None


def _copy_of(error: BaseException, *notes: str) -> BaseException:
    """Copy an exception for one caller, as each adds its own frames and notes to what it raises."""
    history: tuple[Any, ...] = ([],), error.__cause__, error.__context__
    try:
        make, args, state, _, _, fill = reduce_exception(error, history, lambda part: part)
        copy: BaseException = make(*args)
        fill(copy, state)
    except Exception:
        return error
    if all_notes := [*getattr(error, "__notes__", ()), *notes]:
        BaseException.__setattr__(copy, "__notes__", all_notes)
    return BaseException.with_traceback(copy, error.__traceback__)


class _Snapshot:
    """Arguments as they were at one moment. Functions and classes are kept, and not copied."""

    def __init__(self, row: Args) -> None:
        self._kept: list[Any] = []
        self._file = io.BytesIO()
        self._refusal: str | None = None
        try:
            _SnapshotSaver(self._file, self._kept).dump(row)
        except Exception as error:
            self._refusal = str(error)

    def load(self) -> Any:
        if self._refusal is not None:
            raise pickle.PicklingError(self._refusal)
        self._file.seek(0)
        return _SnapshotLoader(self._file, self._kept).load()


class _SnapshotSaver(pickle.Pickler):
    def __init__(self, file: io.BytesIO, kept: list[Any]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self._kept, self._gradients = kept, loaded_integrations().gradients

    def persistent_id(self, value: Any) -> int | None:
        kind = type(value)
        if issubclass(kind, RefBase):
            raise pickle.PicklingError(f"the failed run may have changed or consumed {value!r}")
        if self._gradients and issubclass(kind, self._gradients.tensor) and value.requires_grad:
            raise pickle.PicklingError("no gradient would flow back from a copy of a tensor")
        # A bare `object()` is a sentinel, whose identity is all that it has.
        if kind is object or issubclass(kind, type | RemoteCallable) or inspect.isroutine(value):
            self._kept.append(value)
            return len(self._kept) - 1
        return None


class _SnapshotLoader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, kept: list[Any]) -> None:
        super().__init__(file)
        self._kept = kept

    def persistent_load(self, index: int) -> Any:
        return self._kept[index]
