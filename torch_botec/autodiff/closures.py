"""A user's function together with the tensors that it closes over, so that others can stand in.

A first derivative by reverse mode never needs this: autograd finds those tensors itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from ..errors import InputError
from .modes import has_tangent, is_live, is_wrapped, mapped, plain

T = TypeVar("T")
_REMEDY = "Use each such tensor in every call, in torch's own operations, and leave it unchanged."


class _Watch(TorchFunctionMode):
    """Lists the tensors that come from `outside`, and swaps those that have a stand-in."""

    def __init__(self, arguments: Sequence[Tensor], stand_ins: dict[int, Tensor]) -> None:
        super().__init__()
        self._seen, self._stand_ins = {id(own): own for own in arguments}, stand_ins
        self.outside: list[Tensor] = []

    def take(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._seen and (tensor.dtype != torch.bool or is_wrapped(tensor)):
            self.outside.append(self._made(tensor))
        return self._stand_ins.get(id(tensor), tensor)

    def _made(self, tensor: Tensor) -> Tensor:
        self._seen[id(tensor)] = tensor
        return tensor

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*mapped(self.take, args), **mapped(self.take, kwargs or {}))
        mapped(self._made, tuple(result) if isinstance(result, tuple) else result)
        return result


def _watched(
    function: Callable[..., Any], arguments: Sequence[Tensor], stand_ins: dict[int, Tensor]
) -> tuple[Any, list[Tensor]]:
    with _Watch(arguments, stand_ins) as watch:
        result = function(*arguments)
    return mapped(watch.take, result), watch.outside


def _refusal(name: str, fault: str) -> InputError:
    return InputError(
        f"{name}: {fault}, so only a first derivative by backward() can be taken. {_REMEDY}"
    )


@dataclass(frozen=True)
class Closure:
    """`tensors` are those from outside that are more than constants, or their stand-ins."""

    name: str
    function: Callable[..., Any]
    trial: tuple[Tensor, ...]  # arguments that it accepts
    answer: Any  # to those, unless that is yet to be seen
    shapes: tuple[torch.Size, ...]  # of all that it used from outside on those, in order
    places: tuple[int, ...]  # of `tensors` among them
    tensors: tuple[Tensor, ...]
    originals: tuple[Tensor, ...]  # what the function itself holds in their place
    direct: bool = True  # is the function called as it is?
    instances: int | None = None  # the arguments' dimension that matches the stand-ins' first

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], *trial: Tensor) -> tuple[Closure, Any]:
        """The closure, and its result on `trial`."""
        if isinstance(function, Closure):
            return function, function(*trial)
        with torch.no_grad():
            result, outside = _watched(function, trial, {})
        places = tuple(i for i, own in enumerate(outside) if is_live(own))
        tensors = tuple(outside[i] for i in places)
        shapes = tuple(own.shape for own in outside)
        return cls(name, function, trial, result, shapes, places, tensors, tensors), result

    def at_present(self) -> Closure:
        """The function may hold other tensors by now, as after `torch.func.functional_call`.

        It uses them in the same order, so those of the call can take their place.
        """
        constants = [(own if self.instances is None else own[0]).detach() for own in self.tensors]
        trial = [plain(own).detach() for own in self.trial]
        with torch.no_grad():
            now = _watched(
                self.function, trial, dict(zip(map(id, self.originals), constants, strict=True))
            )[1]
        if [own.shape for own in now] != list(self.shapes):
            raise _refusal(self.name, "it uses other tensors from one call to the next")
        found = replace(self, originals=tuple(now[i] for i in self.places))
        with torch.enable_grad():
            result = found._with(trial, constants)  # noqa: SLF001
        if result.requires_grad or has_tangent(result):
            raise _refusal(
                self.name, "it hands a tensor from outside to a custom autograd.Function"
            )
        if self.answer is None:
            return replace(found, answer=result)
        if plain((result - self.answer).abs() > 1e-5 * self.answer.abs()).any():
            raise _refusal(self.name, "it no longer gives what it gave in the call")
        return found

    def _with(self, arguments: Sequence[Tensor], tensors: Sequence[Tensor]) -> Any:
        stand_ins = dict(zip(map(id, self.originals), tensors, strict=True))
        result, outside = _watched(self.function, arguments, stand_ins)
        for own in outside:
            custom = isinstance(own.grad_fn, BackwardCFunction) and not is_wrapped(own)
            if id(own) not in stand_ins and is_live(own) and not custom:
                raise _refusal(self.name, "it uses a tensor with a derivative in some calls only")
        return result

    def __call__(self, *arguments: Tensor) -> Any:
        if self.direct:
            return self.function(*arguments)
        if self.instances is None:
            return self._with(arguments, self.tensors)
        # Counted from the end, since a solver may put steps first.
        dim = arguments[0].ndim + self.instances
        found = torch.vmap(self._with, (dim, 0))(arguments, self.tensors)
        return found.movedim(0, dim) if dim else found


def substituted(value: T, swap: Callable[[Tensor], Tensor], present: bool) -> T:
    """`value` with each tensor swapped, within tuples, partial functions and closures.

    Unless closures are brought to the `present`, the result serves only to have listed them.
    """
    own: Any = value
    again = partial(substituted, swap=swap, present=present)
    if isinstance(own, Tensor):
        own = swap(own)
    elif isinstance(own, Closure):
        own = replace(own, tensors=tuple(map(swap, own.tensors)), direct=False)
        own = own.at_present() if present else own
    elif isinstance(own, partial):
        own = partial(again(own.func), *map(again, own.args), **own.keywords)
    elif isinstance(own, tuple):
        own = getattr(own, "_make", tuple)(map(again, own))
    return own


def tensors_in(value: Any, wanted: Callable[[Tensor], bool]) -> list[Tensor]:
    """The distinct tensors that `substituted` reaches."""
    found: dict[int, Tensor] = {}
    substituted(value, lambda own: found.setdefault(id(own), own), present=False)
    return [own for own in found.values() if wanted(own)]


def rebuilt(value: T, tensors: Sequence[Tensor], stand_ins: Sequence[Tensor]) -> T:
    swaps = dict(zip(map(id, tensors), stand_ins, strict=True))
    return substituted(value, lambda own: swaps.get(id(own), own), present=True)
