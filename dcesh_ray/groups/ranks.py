"""Makes a group's nodes the processes that `torchrun` would have started."""

from __future__ import annotations

import os
import socket
import sys
from types import AsyncGeneratorType, GeneratorType
from typing import Any, cast

from dcesh_ray._errors import NodeLostError
from dcesh_ray.handles.sturdy import Itself
from dcesh_ray.integrations import distributed
from dcesh_ray.node import Node, housekeeping
from dcesh_ray.node import messages as m
from dcesh_ray.node.steps import CallIn, Step
from dcesh_ray.process.surroundings import LocusSurroundings
from dcesh_ray.scheduler.waiting import wait_until
from dcesh_ray.serialize.endpoint import NodeId, locus_in
from dcesh_ray.serialize.kinds import FUNCTIONS
from dcesh_ray.serialize.pointers import ByReference, is_homebound

_DEVICE_LISTS = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_STAYING = (ByReference, GeneratorType, AsyncGeneratorType, Itself, *FUNCTIONS)
_POLL_SECONDS = 0.01


class Rank(Step):
    def __init__(self, node: Node) -> None:
        #: The devices that Ray has given to this rank alone.
        self.devices = {name: os.environ[name] for name in _DEVICE_LISTS if os.environ.get(name)}
        self._reserved: socket.socket | None = None
        self._meetings = distributed.Meetings()
        surroundings = cast(LocusSurroundings, node.surroundings)
        surroundings.after_import[distributed.MODULE] = self._meetings.follow
        if (module := sys.modules.get(distributed.MODULE)) is not None:
            self._meetings.follow(module)

    @classmethod
    def of(cls, node: Node) -> Rank:
        if cls not in node.steps.by_type:
            node.steps.add(cls(node))
        return node.steps.find(cls)

    def reserve_port(self) -> int:
        """Bind a port, and do not listen. PyTorch can then bind it too, and nothing else can."""
        old, self._reserved = self._reserved, socket.socket()
        self._reserved.bind(("", 0))
        self._reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port: int = self._reserved.getsockname()[1]
        # Only Linux lets a second socket bind beside one that does not listen.
        if (unwanted := old if sys.platform == "linux" else self._reserved) is not None:
            unwanted.close()
        return port

    def take(self, variables: dict[str, str]) -> None:
        self._meetings.begin(variables["MASTER_PORT"])
        os.environ.update(variables)

    def before_loading(self, call: CallIn) -> None:
        if call.flags & m.ONE_OF_MANY:
            distributed.forget_ended_run()

    def before_packing(self, call: CallIn, box: list[Any]) -> None:
        # Of what stays here, the caller needs each rank's pointer.
        stays = issubclass(type(box[0]), _STAYING) or is_homebound(box[0])
        if call.flags & m.UNHEARD and not stays:
            box[0] = None


def _describe(node: Node, first: NodeId) -> tuple[dict[str, str], int]:
    rank = Rank.of(node)
    return rank.devices, rank.reserve_port() if node.node_id == first else 0


def _take(node: Node, variables: dict[str, str]) -> None:
    Rank.of(node).take(variables)


def set_up(node: Node, node_ids: list[NodeId]) -> bool:
    """On the keeper: give these ranks their variables. Return False if one is lost meanwhile."""
    places = node.roster.places
    answers = housekeeping.ask_all(node, node_ids, _describe, None, args=(node_ids[0],))
    if len(answers) < len(node_ids):
        return False
    machines = [places[each].machine for each in node_ids]
    devices = [answers[each][0] for each in node_ids]
    address, port = places[node_ids[0]].ip, answers[node_ids[0]][1]
    group = locus_in(node_ids[0]).partition("/")[0]
    common = {"MASTER_ADDR": address, "MASTER_PORT": str(port), "TORCHELASTIC_RUN_ID": group}
    try:
        for node_id, own in zip(node_ids, variables_for(machines, devices), strict=True):
            node.ask(node_id, _take, own | common)
    except NodeLostError:
        return False
    return True


def variables_for(machines: list[str], devices: list[dict[str, str]]) -> list[dict[str, str]]:
    """Return each rank's variables, given its machine and the lists of its own devices."""
    beside: dict[str, list[int]] = {}
    for rank, machine in enumerate(machines):
        beside.setdefault(machine, []).append(rank)
    found: dict[int, dict[str, str]] = {}
    for place, near in enumerate(beside.values()):
        shared = {}
        for name in {name for rank in near for name in devices[rank]}:
            lists = [devices[rank].get(name, "").split(",") for rank in near]
            # Each rank's first device comes first, so that `LOCAL_RANK` picks its own.
            ordered = [*(own[0] for own in lists), *(each for own in lists for each in own[1:])]
            shared[name] = ",".join(filter(None, dict.fromkeys(ordered)))
        for local, rank in enumerate(near):
            numbers = {
                "RANK": rank,
                "WORLD_SIZE": len(machines),
                "LOCAL_RANK": local,
                "LOCAL_WORLD_SIZE": len(near),
                "GROUP_RANK": place,
                "GROUP_WORLD_SIZE": len(beside),
            }
            found[rank] = shared | {name: str(number) for name, number in numbers.items()}
    return [found[rank] for rank in range(len(machines))]


def _await_idle(node: Node, seconds: float) -> bool:
    def is_idle() -> bool:
        with node.lock:
            return not any(call.flags & m.ONE_OF_MANY for call in node.incoming.users_calls())

    return wait_until(is_idle, seconds, poll=_POLL_SECONDS)


def have_unwound(node: Node, node_ids: list[NodeId], seconds: float) -> bool:
    """Say whether these ranks run no call of their group's after that time, or are dead."""
    answers = housekeeping.ask_all(node, node_ids, _await_idle, seconds, args=(seconds,))
    return all(answers.get(each) or each in node.roster.dead for each in node_ids)
