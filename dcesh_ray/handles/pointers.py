"""What users hold in place of a function that lives on another node."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from dcesh_ray.handles.targets import RemoteCallable
from dcesh_ray.node import Node
from dcesh_ray.node.request import ApplRequest, Request
from dcesh_ray.serialize.endpoint import locus_in
from dcesh_ray.serialize.kinds import is_plain
from dcesh_ray.serialize.payloads import Args, Kwargs
from dcesh_ray.serialize.pointers import Address, Proxy


class Pointer(Proxy, RemoteCallable):
    """A function that lives on another node."""

    def __init__(self, node: Node, address: Address) -> None:
        super().__init__(address)
        self._node = node
        self.__name__, self.__qualname__, self.__doc__, self._is_async = address.info

    def _sender(self) -> Node:
        return self._node

    def _request(self, args: Args, kwargs: Kwargs) -> Request:
        return ApplRequest(self.__name__, self, args, kwargs)

    @functools.cached_property
    def __signature__(self) -> inspect.Signature | None:
        signature: inspect.Signature | None = self._node.ask(
            self._address.node_id, signature_of, self
        )
        return signature

    def __repr__(self) -> str:
        return f"<function {self.__name__} at {locus_in(self._address.node_id)}>"


def signature_of(_: Node, function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    # Annotations and defaults may be anything, and need not be able to cross.
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.default if p.default is p.empty or is_plain(p.default) else ...,
        )
        for p in signature.parameters.values()
    ]
    return inspect.Signature(parameters)
