"""The layers inside `torch.compile(fullgraph=True)`, as three custom operators.

`solve` makes the ordinary call, keeps it with its graph, and returns a ticket. `result` reads a
tensor of that call, and `pull` is its backward pass. The call lives as long as its ticket.
"""

# ruff: noqa: SLF001 (the layers' own calls, and switches of torch that have no public name)

from __future__ import annotations

import contextlib
import itertools
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch._dynamo.symbolic_convert import InstructionTranslator
from torch.autograd.graph import get_gradient_edge

from ..autodiff import derivatives
from ..autodiff.calls import PlainCall
from ..errors import InputError
from .equilibrium import Equilibrium
from .model import probed
from .relayed import RESULTS, Lifted


class _Plan(NamedTuple):
    """What is fixed at compile time. `keys` name the tensors: arguments, or modules' state."""

    layer: Any  # a weak reference
    keys: tuple[str, ...]
    constants: dict[str, Any]
    recording: bool


_plans: list[_Plan] = []
_selections: list[Any] = []
_calls: dict[int, PlainCall[Any]] = {}
_tickets = itertools.count()


@torch.compiler.assume_constant_result
def is_one_graph() -> bool:
    """Otherwise the layer breaks the graph, and every kind of input works."""
    return bool(InstructionTranslator.current_tx().one_graph)


@torch.compiler.assume_constant_result
def _plan(layer: Any, keys: Any, constants: Any, recording: bool, cost: Any, demand: Any) -> int:
    functions = {name: own for name, own in (("cost", cost), ("demand", demand)) if own is not None}
    _plans.append(_Plan(weakref.ref(layer), tuple(keys), dict(constants) | functions, recording))
    return len(_plans) - 1


@torch.compiler.assume_constant_result
def _sizes(layer: Any) -> dict[str, int]:
    network = layer.routes.network
    sizes = {"links": network.num_links, "pairs": network.num_pairs, "turns": len(network.turns)}
    sizes["classes"] = network.num_classes
    return sizes if layer.grow_routes else sizes | {"routes": len(layer.routes)}


@torch.compiler.assume_constant_result
def _selection(links: Any) -> str:
    _selections.append(links)
    return str(len(_selections) - 1)


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    """Torch runs a custom operator below autograd."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with contextlib.ExitStack() as stack:
        for key in (
            keys.AutogradFunctionality,
            keys.AutogradOther,
            keys.AutogradNestedTensor,
            keys.ADInplaceOrView,
        ):
            stack.enter_context(guard(key, False))
        yield


class _Runner(nn.Module):
    """Makes a plan's call, while `functional_call` stands in for the state of its modules."""

    def __init__(self, plan: _Plan) -> None:
        super().__init__()
        self.layer, self.recording = plan.layer(), plan.recording
        self.cost, self.demand = plan.constants.get("cost"), plan.constants.get("demand")

    def _closed_over(self, given: dict[str, Any]) -> list[Tensor]:
        layer = self.layer
        if "y" in given:
            return list(layer._gather(given["y"], given["eta"])[0]["potential"].tensors)
        if not (callable(self.cost) or callable(self.demand)):
            return []
        own, dtype = layer._gather(given)
        own.pop("closed", None)
        found = probed(layer.routes.network, own, layer._settings(dtype), layer.logits.device)
        return [tensor for closure in found.functions.values() for tensor in closure.tensors]

    def forward(self, given: dict[str, Any], leaves: list[Tensor]) -> Any:
        with torch.enable_grad():
            if self.recording and not _come_from(self._closed_over(given), leaves):
                raise InputError(
                    "Under torch.compile(fullgraph=True), a function cannot close over a tensor "
                    "with a gradient. Make it a parameter of an nn.Module, or leave out fullgraph."
                )
        if "y" not in given:
            return self.layer._call(given)
        found = self.layer._call(given["y"], given["eta"])
        return found if isinstance(found, tuple) else (found,)


def _come_from(tensors: list[Tensor], leaves: list[Tensor]) -> bool:
    known, seen = set(map(id, leaves)), set()
    waiting: list[Any] = [get_gradient_edge(tensor).node for tensor in tensors]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in known:
                return False
            waiting += [following for following, _ in node.next_functions]
    return True


@torch.library.custom_op("torch_botec::solve", mutates_args=())
def _solve(number: int, inputs: list[Tensor], wanted: list[bool]) -> Tensor:
    plan = _plans[number]
    with _recording(), torch.set_grad_enabled(any(wanted)):
        leaves = [
            own.detach().clone().requires_grad_(flag)
            for own, flag in zip(inputs, wanted, strict=True)
        ]
        named = dict(zip(plan.keys, leaves, strict=False))  # the last input only gives a device
        state = {key: named.pop(key) for key in plan.keys if "." in key}
        found = torch.func.functional_call(_Runner(plan), state, (plan.constants | named, leaves))
    ticket = np.array([next(_tickets)])
    _calls[int(ticket[0])] = PlainCall(found, leaves, [])
    weakref.finalize(ticket, _calls.pop, int(ticket[0]), None)
    return torch.from_numpy(ticket)


@_solve.register_fake
def _(number: int, inputs: list[Tensor], wanted: list[bool]) -> Tensor:
    return torch.empty(1, dtype=torch.int64, device="cpu")


def _read(call: PlainCall[Any], name: str) -> Tensor:
    if isinstance(call.result, tuple):
        return call.result[name == "converged"]
    if name.isdigit():
        return call.result.select_link(_selections[int(name)])
    found = getattr(call.result, name)
    return found() if callable(found) else found


@torch.library.custom_op("torch_botec::result", mutates_args=())
def _result(ticket: Tensor, name: str, inputs: list[Tensor], like: Tensor) -> Tensor:
    with _recording():
        found = _read(_calls[int(ticket)], name).detach()
    if found.shape != like.shape:
        raise InputError(
            "Under torch.compile(fullgraph=True), a function cannot add batch dimensions of its "
            "own. Give them to a tensor input too, or leave out fullgraph."
        )
    return found.to(like.device, like.dtype, copy=True, memory_format=torch.contiguous_format)


@_result.register_fake
def _(ticket: Tensor, name: str, inputs: list[Tensor], like: Tensor) -> Tensor:
    return torch.empty_like(like)


@torch.library.custom_op("torch_botec::pull", mutates_args=())
def _pull(ticket: Tensor, name: str, inputs: list[Tensor], bar: Tensor) -> list[Tensor]:
    call = _calls[int(ticket)]
    with _recording():
        output = _read(call, name)
        found = derivatives.pull([output], call.leaves, [bar[None].to(output)])
    return [own[0].clone(memory_format=torch.contiguous_format) for own in found]


@_pull.register_fake
def _(ticket: Tensor, name: str, inputs: list[Tensor], bar: Tensor) -> list[Tensor]:
    return [own.new_empty(own.shape) for own in inputs]


def _keep(ctx: Any, inputs: Any, output: Tensor) -> None:
    ticket, ctx.name, tensors, *_ = inputs
    ctx.save_for_backward(ticket, *tensors)


def _backward(ctx: Any, bar: Tensor) -> Any:
    ticket, *inputs = ctx.saved_tensors
    found = _pull(ticket, ctx.name, inputs, bar)
    bars = [own if own.is_floating_point() else None for own in found]
    return None, None, bars, None


_result.register_autograd(_backward, setup_context=_keep)


def _ticket(
    layer: Any, given: dict[str, Any], modules: dict[str, Any]
) -> tuple[Tensor, list[Tensor]]:
    """Traced. Also returns the tensors that results depend on."""
    tensors = {name: own for name, own in given.items() if isinstance(own, Tensor)}
    constants = [(k, v) for k, v in given.items() if k not in tensors and not callable(v)]
    for name, module in modules.items():
        if isinstance(module, nn.Module):
            state = [*module.named_parameters(), *module.named_buffers()]
            tensors |= {f"{name}.{key}": own for key, own in state}
    functions = [given[k] if callable(given.get(k)) else None for k in ("cost", "demand")]
    recording = torch.is_grad_enabled()
    # Asking for an object's id makes the compiler start again when it meets another.
    identities = [id(own) for own in (layer, *functions) if own is not None]
    number = _plan(layer, list(tensors), constants, recording and bool(identities), *functions)
    inputs = [*tensors.values(), torch.zeros(0, device=layer.logits.device)]
    wanted = [recording and own.requires_grad for own in inputs]
    return _solve(number, [own.detach() for own in inputs], wanted), inputs


def _tensor(
    ticket: Tensor, name: str, inputs: list[Tensor], shape: list[int], dtype: torch.dtype
) -> Tensor:
    return _result(ticket, name, inputs, inputs[-1].new_zeros(shape, dtype=dtype))


def _batch(given: dict[str, Any]) -> list[int]:
    shapes = [
        own.shape if name == "eta" else own.shape[:-1]
        for name, own in given.items()
        if isinstance(own, Tensor) and name != "closed"
    ]
    return list(torch.broadcast_shapes((), *shapes))


class Traced(Lifted):
    """In the graph it has the tensors of an `Equilibrium`, and outside it everything."""

    def __init__(self, layer: Any, given: dict[str, Any]) -> None:
        self._ticket, self._inputs = _ticket(
            layer, given, {k: given.get(k) for k in ("cost", "demand")}
        )
        self._shape, self._sizes = _batch(given), _sizes(layer)
        self._type = layer._result_dtype(given)
        self._function = given["demand"] if callable(given.get("demand")) else None

    def __getattr__(self, name: str) -> Any:
        if "_ticket" not in vars(self) or "_plain" in vars(self):
            raise AttributeError(name)
        call = _calls[int(self._ticket)]
        super().__init__(PlainCall(call.result, call.leaves, self._inputs), self._function)
        return getattr(self, name)

    def _tensor(self, name: str, shape: list[int], dtype: torch.dtype) -> Tensor:
        return _tensor(self._ticket, name, self._inputs, self._shape + shape, dtype)

    def _read(self, name: str) -> Tensor:
        if not torch.compiler.is_compiling():
            return super()._read(name)
        if not all(size in self._sizes for size in RESULTS[name]):
            raise InputError(f"{name} has no fixed size while routes grow. Leave out fullgraph.")
        return self._tensor(name, [self._sizes[size] for size in RESULTS[name]], self._type)

    def select_link(self, links: Iterable[Hashable] | Hashable) -> Tensor:
        if not torch.compiler.is_compiling():
            return super().select_link(links)
        return self._tensor(_selection(links), [self._sizes["pairs"]], self._type)

    def relative_gap(self) -> Tensor:
        return self._tensor("relative_gap", [], torch.float64).detach()

    @property
    def residual(self) -> Tensor:
        return self._tensor("residual", [], torch.float64).detach()

    @property
    def converged(self) -> Tensor:
        return self._tensor("converged", [], torch.float32).detach() > 0


def equilibrium(layer: Any, given: dict[str, Any]) -> Equilibrium:
    given = {name: own for name, own in given.items() if own is not None}
    return Traced(layer, given if "eta" in given else given | {"eta": layer.eta})


def shares(layer: Any, y: Tensor, eta: Any) -> Any:
    given = {"y": y, "eta": layer.eta if eta is None else eta}
    ticket, inputs = _ticket(layer, given, {"layer.potential": layer.potential})
    dtype, batch = torch.promote_types(y.dtype, torch.float32), _batch(given)
    found = _tensor(ticket, "shares", inputs, [*batch, sum(layer.sizes)], dtype)
    if layer.unconverged != "mask":
        return found
    return found, _tensor(ticket, "converged", inputs, batch, dtype).detach() > 0
