"""Stops an optimiser that can never train, as its parameters and their gradients are apart."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from dcesh_ray._errors import TransferError
from dcesh_ray.integrations.torch import sealed

#: One idle step is an idiom: it quiets a scheduler, or opens a loop that steps first.
_IDLE_STEPS = 2

#: The parameters that have come here as copies, each with its number in order of arrival.
_arrived: Any = WeakIdKeyDictionary()
arrivals = itertools.count()
#: The leaves that need gradients, and of which a copy has left.
_departed: Any = WeakIdKeyDictionary()
#: For each optimiser: how many more of its steps are checked.
_checks_left: Any = WeakIdKeyDictionary()


def note_arrival(parameter: Any) -> None:
    _arrived[parameter] = next(arrivals)


def note_departure(tensor: Any) -> None:
    _departed[tensor] = True


def _parameters_of(optimiser: Any) -> Iterator[Any]:
    return (parameter for group in optimiser.param_groups for parameter in group["params"])


def check_result(
    optimisers: list[Any], others: list[Any], since: int, is_lent: Callable[[Any], bool]
) -> None:
    parts = (each.parameters() if isinstance(each, torch.nn.Module) else [each] for each in others)
    returned = set(map(id, itertools.chain.from_iterable(parts)))
    for parameter in itertools.chain.from_iterable(map(_parameters_of, optimisers)):
        is_a_copy = _arrived.get(parameter, -1) > since and not is_lent(parameter)
        if is_a_copy and id(parameter) not in returned:
            raise TransferError(
                "this optimiser was built over copies of the caller's parameters, so it "
                "would never train the model. Pass list(model.parameters()), or make the "
                "function that builds it dc.anywhere(...), so that it runs where the model is"
            )


def _before_step(optimiser: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if torch.compiler.is_compiling() or not (checks := _checks_left.get(optimiser, _IDLE_STEPS)):
        return
    if any(isinstance(each, sealed.Sealed) for each in _parameters_of(optimiser)):
        raise TransferError(f"this optimiser has a tensor that it cannot train: {sealed.WHY}")
    has_closure = any(map(callable, (*args[1:], *kwargs.values())))  # which makes the gradients
    trained = [parameter for parameter in _parameters_of(optimiser) if parameter.requires_grad]
    crossed = [each for each in trained if each in _arrived or each in _departed]
    is_idle = bool(crossed) and not has_closure and all(each.grad is None for each in crossed)
    if is_idle and checks == 1:
        raise TransferError(
            "this optimiser trains nothing: its parameters get no gradients here, as those go to "
            "a copy that another locus keeps. Keep each optimiser on the locus that uses its "
            "parameters, or pass the model to each call"
        )
    _checks_left[optimiser] = checks - 1 if is_idle else 0


register_optimizer_step_pre_hook(_before_step)
