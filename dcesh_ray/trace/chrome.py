"""Chrome's trace format, which Perfetto reads. Each node is a process.

Both ends of a message are short slices on the node's thread, joined by a flow arrow. Calls overlap
without nesting, so their spans are asynchronous events, which the viewer lays out.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, TextIO

from dcesh_ray.trace.timeline import Event, Timeline, locus_of

_Record = dict[str, Any]
_LONGEST_SLICE = 20_000  # nanoseconds; the length only gives an arrow something to hold


def write(timeline: Timeline, file: TextIO) -> None:
    encode = json.JSONEncoder(separators=(",", ":")).encode
    about = {"messages": timeline.messages, "truncated": timeline.truncated}
    file.write(f'{{"displayTimeUnit":"ms","otherData":{encode(about)},"traceEvents":[')
    for i, record in enumerate(_records(timeline)):
        file.write((",\n" if i else "\n") + encode(record))
    file.write("\n]}\n")


def _records(timeline: Timeline) -> Iterator[_Record]:
    threads = {node_id: {"pid": i, "tid": i} for i, node_id in enumerate(timeline.node_ids, 1)}
    for node_id, thread in threads.items():
        yield {"ph": "M", "name": "process_name", "args": {"name": locus_of(node_id)}, **thread}
        yield {"ph": "M", "name": "thread_name", "args": {"name": "messages"}, **thread}

    for event, length in zip(timeline.events, _lengths(timeline.events), strict=True):
        at = {"ts": event.time / 1000, **threads[event.node_id]}
        call, is_ret = event.call, event.kind == "RET"
        name = f"{event.kind} {(is_ret and call.error) or call.function}".rstrip()
        record = {"ph": "X", "cat": event.what, "name": name, "dur": length / 1000, **at}
        yield {**record, "args": _arguments(event)} if event.first else record
        flow = {"cat": "message", "name": event.kind, "id": 2 * call.number + is_ret, **at}
        if not event.first:
            yield {"ph": "f", "bp": "e", **flow}
        elif event.what == "send" and _arrived(event):
            yield {"ph": "s", **flow}

    for call in timeline.calls:
        spans = [
            ("waiting for", call.caller, call.sent, call.resumed),
            ("running", call.callee, call.received, call.answered),
        ]
        for doing, node_id, start, stop in spans:
            if start is not None:
                span = {"cat": doing, "name": f"{doing} {call.function or call.kind}"}
                where = {"id2": {"local": hex(call.number)}, **threads[node_id]}
                yield {"ph": "b", "ts": start / 1000, **span, **where}
                stop = timeline.duration if stop is None else stop
                yield {"ph": "e", "ts": stop / 1000, **span, **where}

    if timeline.warning:
        end = timeline.duration / 1000
        yield {"ph": "i", "s": "g", "name": timeline.warning, "ts": end, "pid": 1, "tid": 1}


def _arrived(event: Event) -> bool:
    return event.call.ret_arrived if event.kind == "RET" else event.call.received is not None


def _lengths(events: list[Event]) -> list[int]:
    """Choose the length of each event's slice, so that no two slices on one thread overlap."""
    following: dict[str, int] = {}
    lengths = []
    for event in reversed(events):
        room = following.get(event.node_id, event.time + _LONGEST_SLICE) - event.time
        lengths.append(min(room, _LONGEST_SLICE) - 1)
        following[event.node_id] = event.time
    return lengths[::-1]


def _arguments(event: Event) -> _Record:
    call, is_ret = event.call, event.kind == "RET"
    source, target = (call.callee, call.caller) if is_ret else (call.caller, call.callee)
    known = {
        "from": locus_of(source),
        "to": locus_of(target),
        "function": call.function,
        "site": call.site,
        "bytes": None if event.what == "end" else call.ret_size if is_ret else call.size,
        "error": call.error if is_ret else "",
    }
    return {name: value for name, value in known.items() if value not in (None, "")}
