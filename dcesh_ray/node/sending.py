"""Turning a call into the message that makes it: REMOTE, APPL or ASK."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from dcesh_ray._frames import call_site
from dcesh_ray.adapters import loaded_adapters
from dcesh_ray.node import messages as m
from dcesh_ray.node.code import OwnCode
from dcesh_ray.node.continuation import Continuation, Draft, Route
from dcesh_ray.node.continuations import ContinuationHeap
from dcesh_ray.node.lending import Lender
from dcesh_ray.node.membership import Membership, closed, is_driver
from dcesh_ray.values.endpoint import Endpoint
from dcesh_ray.values.parcels import Parcel
from dcesh_ray.values.payloads import Args, Kwargs, pack_arguments
from dcesh_ray.values.pointers import Code, Proxy, address_of, trail_of

#: A function that takes the node that it is sent to, and that is imported there by name.
Request = Callable[..., Any]

# A named tuple's own constructor is written in Python.
_new: Callable[..., Any] = tuple.__new__


class Sender:
    def __init__(
        self,
        membership: Membership,
        endpoint: Endpoint,
        own_code: OwnCode,
        lender: Lender,
        continuations: ContinuationHeap,
        locate: Callable[[str, m.Trail], str | None],
    ) -> None:
        self._life, self._membership, self._endpoint = endpoint.life, membership, endpoint
        self._own_code, self._lender = own_code, lender
        self._continuations, self._locate = continuations, locate

    def send_remote(
        self,
        call: Continuation,
        code: Code | Proxy,
        locus: str,
        fragment: int,
        name: str,
        args: Args,
        kwargs: Kwargs,
        parameters: Sequence[str] = (),
        kind: type[m.Remote] = m.Remote,
        retries: int = 0,
    ) -> None:
        call.name, call.needs = name, code
        roster = self._membership.roster
        life = roster.lives.get(locus)
        if life is None and locus not in roster.pools:
            life = self._locate(locus, call.trail)
        if not isinstance(code, Code):
            home, number = self.name_code(code)
        else:
            home, number = self._life, self._own_code.number_of(code)
            if (life or locus) not in code.offered:
                self._lender.send_ahead(code, locus, life)
        to = None if retries else life
        payload = pack_arguments(self._endpoint, to, name, args, kwargs, parameters, call)
        pooling = m.MOVABLE if life is None else m.FIXED
        fields = call.k, call.trail, call.chain, call.flags, home, number, fragment, pooling, call.k
        message = _new(kind, (*fields, payload))
        if call.drafts is not None:
            call.drafts.append(
                Draft(name, locus, message._replace(payload=()), code, retries, payload)
            )
        elif life is None or (retries and locus in self._membership.roster.lives):
            call.route = _new(Route, (locus, message, set()))
            call.is_repeatable, call.retries = retries > 0, retries
            self._continuations.send_by_route(call)
        else:
            self._continuations.send(call, life, message)

    def send_appl(
        self, call: Continuation, to: Proxy, method: str | None, name: str, args: Args, kw: Kwargs
    ) -> None:
        call.name, call.needs = name, to
        _, life, ptr, _ = address_of(to)
        trail = call.trail
        if call.thread is not None and call.parent is None and not is_driver(self._life):
            # A thread of the user's works for the call that brought it this pointer.
            trail = (
                *(
                    link
                    for link in trail_of(to)
                    if link[0] in (self._membership.roster.keeper, *m.drivers_on((link,)))
                ),
                *trail,
            )
        payload = pack_arguments(self._endpoint, life, name, args, kw, (), call)
        if method is None and type(payload) is Parcel and _is_called_for_effect():
            call.flags |= m.FOR_EFFECT
        message = _new(m.Appl, (call.k, trail, call.chain, call.flags, ptr, method, payload))
        if call.drafts is None:
            self._continuations.send(call, life, message)
        else:
            call.drafts.append(Draft(name, None, message._replace(payload=()), to, 0, payload))

    def send_ask(self, call: Continuation, life: str, request: Request, args: Args) -> None:
        call.name = request.__name__
        payload = pack_arguments(self._endpoint, None, call.name, args, {})
        self._continuations.send(call, life, m.Ask(call.k, request, payload))

    def name_code(self, code: Code | Proxy) -> tuple[str, int]:
        """Its home, and its number there."""
        if not isinstance(code, Proxy):
            return self._life, self._own_code.number_of(code)
        holder, home, _, info = address_of(code)
        if holder is not self._endpoint:
            raise closed()
        return home, info.number


def _is_called_for_effect() -> bool:
    callers = loaded_adapters().callers_for_effect
    return bool(callers) and call_site().module in callers
