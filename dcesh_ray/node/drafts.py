"""A job of the network's: a driver packs the call, and the keeper makes it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from dcesh_ray._errors import DceshError
from dcesh_ray.node import messages as m
from dcesh_ray.node.origin import of_networks_job
from dcesh_ray.node.outgoing import Continuation, OnEnd, OutgoingCalls
from dcesh_ray.node.request import RemoteRequest, Request
from dcesh_ray.scheduler import current_caller
from dcesh_ray.scheduler.chains import new_chain
from dcesh_ray.serialize.endpoint import NodeId
from dcesh_ray.serialize.pointers import address_of


class Draft(NamedTuple):
    name: str
    #: The locus or pool of a REMOTE, and None for an APPL.
    locus: str | None
    #: The message has no payload, as the keeper must stash a large one again.
    message: m.Remote | m.Appl
    target: Any
    retries: int
    payload: Any


class Plan(NamedTuple):
    """All that the keeper needs to make a job's call, also in place of an earlier keeper."""

    driver: NodeId
    draft: Draft
    #: The number by which a durable object knows that it has had the call already.
    number: int
    #: The driver's bulletins that say what its calls find in their process.
    settings: list[m.Bulletin]


def draft(calls: OutgoingCalls, request: Request) -> Draft:
    """Pack a call. It may outlast its caller, so its result is not joined to its arguments."""
    if isinstance(request, RemoteRequest) and request.is_for_all:
        raise DceshError("`start` cannot take dc.each(...). Start a pinned function that calls it")
    call = Continuation(calls, current_caller(), lambda _: None, new_chain(), True)
    call.flags |= m.DETACHED
    for step in calls.steps.before_sending:
        step(call, request)
    message: Any = calls.packers[type(request)](call, request)[1]
    empty = message._replace(payload=())
    if isinstance(request, RemoteRequest):
        locus, retries = request.locus, request.retries
        return Draft(request.name, locus, empty, request.target, retries, message.payload)
    return Draft(request.name, None, empty, request.target, 0, message.payload)


def start_draft(
    calls: OutgoingCalls,
    plan: Plan,
    on_end: OnEnd,
    on_output: Callable[[str, Any], None],
) -> Continuation:
    """On the keeper: make the call that a driver has packed."""
    driver, draft, number, _ = plan
    header: dict[str, Any] = {}
    common = current_caller(), on_end, new_chain(), True
    if isinstance(draft.message, m.Appl):
        call, node_id = Continuation(calls, *common), address_of(draft.target).node_id
    else:
        request = RemoteRequest(draft.name, draft.target, (), {}, str(draft.locus), 0)
        request = request._replace(retries=draft.retries, subject=draft.message.subject)
        call, node_id = calls.supervisor.supervise(request, *common), None
        call.number = number
        header["home"], header["code"] = calls.name_code(draft.target)
    call.name, call.target, call.kind = draft.name, draft.target, type(draft.message)
    call.on_output, call.parent = on_output, None
    call.is_counted = call.kind in m.COUNTED and node_id != calls.node_id
    call.origin = of_networks_job(driver, draft.message.k, call.k)
    header |= {"k": call.k, "origin": call.origin, "chain": call.chain}
    call.send(node_id, draft.message._replace(**header, payload=draft.payload))
    return call
