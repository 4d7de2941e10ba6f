"""From a call's figures to the `LowerLevel` that it poses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..autodiff.closures import Closure
from ..errors import NoRouteError, listing
from ..kernels.incidence import gather, union
from ..kernels.jit import Array
from ..kernels.simplices import Simplices
from ..network.arcs import Arcs
from ..network.costs import table_time
from ..network.network import Network
from ..network.routes import Routes, free_costs
from ..network.search.class_search import ClassSearch
from ..solvers.lower_level import LowerLevel
from ..solvers.route_sets import no_routes
from . import inputs
from .curve import DemandCurve, trips_at
from .inputs import BPR, TURN_BPR, Defaults, Figures

Function = Callable[[Tensor], Tensor]
_FELT_BY_CLASS = frozenset({"price", "toll_factor", "distance_factor"})


class Settings(NamedTuple):
    weighted: bool
    grow: bool
    dtypes: list[torch.dtype]  # for a user's functions, best first
    batch: tuple[int, ...] = ()  # what the call has, even if no input shows it


class Call(NamedTuple):
    """A problem, and what its results need beside the solution."""

    problem: LowerLevel
    figures: Figures
    closed_links: Tensor | None
    closed_turns: Array
    search: ClassSearch
    curve: DemandCurve | None
    marginal_toll: Tensor | None = None  # at the system optimum, all that is felt beside time


def money(figures: Figures) -> Tensor:
    """What each class pays on each link: (..., classes, links)."""
    paid = figures["fixed_price"] + figures["class_price"]
    return paid + figures["price"][..., None, :] if "price" in figures else paid


def shared_cost(figures: Figures) -> Tensor:
    """What all classes feel on each link, beside its time: (..., links)."""
    return figures["fixed_cost"] + figures["toll"] if "toll" in figures else figures["fixed_cost"]


def class_cost(network: Network, figures: Figures) -> Tensor:
    """What each class feels on each link, beside its time: (..., classes, links)."""
    own = figures["toll_factor"][..., None] * money(figures)
    own = own + figures["distance_factor"][..., None] * figures["length"]
    own = own - own.new_tensor(network.worth_in_fixed_cost())
    return shared_cost(figures)[..., None, :] + own


def on_arcs(arcs: Arcs, by_class: Tensor, by_turn: Tensor | None = None) -> Tensor:
    """(..., classes or 1, links) and (..., turns) -> the sums on each arc, (..., all arcs)."""
    values = by_class.expand(*by_class.shape[:-2], arcs.classes, -1)
    if arcs.has_turns:
        values = pad(values, (0, 1))[..., arcs.link]
        if by_turn is not None:
            values = values + pad(by_turn, (0, 1))[..., None, arcs.turn]
    return values.flatten(-2)


def _joined(links: Tensor, turns: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(links.shape[:-1], turns.shape[:-1])
    return torch.cat([links.expand(*batch, -1), turns.expand(*batch, -1)], -1)


def _times_at(cost: Function, flow: Tensor) -> Tensor:
    return inputs.checked_result("cost", cost(flow), "link flows", flow, "one time for each link")


def _call_cost(cost: Function, closed: Tensor | None, flow: Tensor) -> Tensor:
    return cost(flow) if closed is None else cost(flow).masked_fill(closed, 0.0)


def call_bpr(parameters: tuple[Tensor, ...], flow: Tensor) -> Tensor:
    return table_time(flow, *(parameter.to(flow.dtype) for parameter in parameters))


def _with_turns(time: Function, turns: tuple[Tensor, ...], flow: Tensor) -> Tensor:
    links = flow.shape[-1] - turns[0].shape[-1]
    return _joined(time(flow[..., :links]), call_bpr(turns, flow[..., links:]))


def _preloaded(time: Function, preload: Tensor, flow: Tensor) -> Tensor:
    return time(flow + preload.to(flow.dtype))


def _resource_times(
    network: Network, figures: Figures, cost: Any, closed: Tensor | None
) -> tuple[Function, tuple[Tensor, ...] | None]:
    """The times of the links and the delayed turns, and their BPR parameters if they have any."""
    delayed = network.access.turns.delayed
    turns = tuple(figures[name][..., delayed] for name in TURN_BPR) if delayed.any() else None
    if cost is None or isinstance(cost, tuple):
        bpr = tuple(figures[name] for name in BPR) if cost is None else cost
        if cost is not None and closed is not None:
            bpr = bpr[0], bpr[1].masked_fill(closed, 0.0), bpr[2].masked_fill(closed, 0.0), *bpr[3:]
        bpr = bpr if turns is None else tuple(map(_joined, bpr, turns))
        return partial(call_bpr, bpr), bpr
    time = partial(_call_cost, cost, closed)
    return (time if turns is None else partial(_with_turns, time, turns)), None


def _surcharge(network: Network, figures: Figures, by_class: bool) -> Tensor:
    arcs = network.access.arcs
    if not by_class and arcs.are_links:
        return shared_cost(figures)
    felt = class_cost(network, figures) if by_class else shared_cost(figures)[..., None, :]
    delayed = torch.as_tensor(network.access.turns.delayed, device=felt.device)
    return on_arcs(arcs, felt, figures["turn_penalty"].masked_fill(delayed, 0.0))


def _open_routes(routes: Routes, search: ClassSearch, grow: bool) -> tuple[Simplices, Array | None]:
    """The routes that take nothing closed, and where each of the given ones stands among them."""
    network, where = routes.network, routes.simplices
    if search.closed is None:
        return where, None
    keep = gather(where.incidence, 1.0 * search.closed) == 0
    if keep.all():
        return where, None
    lost, new = np.bincount(where.pair[keep], minlength=where.num_pairs) == 0, no_routes(where)
    if grow and lost.any():
        cost = free_costs(network).clip(0.0, 1e9)  # the call may have lifted a ban
        found = search(cost, np.where(lost, np.inf, -np.inf))[1]
        lost, new = lost & (found.length == 0), found.pack_by_pair(where.num_links)
    if lost.any():
        names = listing(
            map(network.describe_pair, np.flatnonzero(lost).tolist()), int(lost.sum()), 5
        )
        remedy = "Close less." if grow else "Give them other routes, or use grow_routes=True."
        raise NoRouteError(f"The closed links and turns leave no route for {names}. {remedy}")
    kept, place, _ = union(where.incidence, keep, new)
    return Simplices(kept), place


class Probed(NamedTuple):
    """A call's user functions, ready for derivatives, and the dtype that each takes."""

    functions: dict[str, Any]
    dtypes: dict[str, torch.dtype]
    batch: tuple[int, ...]


def probed(
    network: Network, given: dict[str, Any], settings: Settings, device: torch.device
) -> Probed:
    """`given` has tensors of shape (..., n). The functions may add to their batch."""
    shapes = {"vmap": settings.batch}
    for name, value in given.items():
        if isinstance(value, Tensor):
            shapes[name] = tuple(value.shape[:-1])
        elif isinstance(value, tuple):
            shapes[name] = inputs.batch_of(
                {f"{name}'s figure {i}": v.shape[:-1] for i, v in enumerate(value)}
            )
    functions, dtypes = {}, {}
    for name, size in (("cost", network.num_links), ("demand", network.num_pairs)):
        if callable(function := given.get(name)):
            trial = torch.ones(*inputs.batch_of(shapes), size, dtype=torch.float64, device=device)
            if not isinstance(function, Closure):
                function = partial(_times_at if name == "cost" else trips_at, function)
            functions[name], result, dtypes[name] = inputs.probe(
                name, function, trial, settings.dtypes
            )
            shapes[name] = tuple(result.shape[:-1])
    return Probed(functions, dtypes, inputs.batch_of(shapes))


def pose(routes: Routes, defaults: Defaults, given: dict[str, Any], settings: Settings) -> Call:
    """`given` is what the layer has gathered of a call."""
    network, access, like = routes.network, routes.network.access, defaults.tensors["demand"]
    tensors = {k: v for k, v in given.items() if k in inputs.TENSORS and not callable(v)}
    figures = inputs.checked(network, defaults, tensors)
    closed, given = given.get("closed"), {k: v for k, v in given.items() if k != "closed"}
    functions, dtypes, batch = probed(network, given, settings, like.device)
    cost, function = functions.get("cost", given.get("cost")), functions.get("demand")
    closed_turns = access.closed_turn
    if network.turns:
        banned = figures["turn_penalty"].isinf()
        closed_turns = banned.reshape(-1, len(closed_turns))[0].numpy(force=True)
        figures["turn_penalty"] = figures["turn_penalty"].masked_fill(banned, 0.0)
    search, closed_links = network.route_search, defaults.closed
    if closed is not None or "turn_penalty" in given:
        closed = inputs.closed_links(network, closed)
        search = search._replace(closed=access.closed_arcs(closed, closed_turns))
    if closed is not None:
        closed_links = torch.as_tensor(closed | ~network.topology.is_open, device=like.device)
    time, bpr = _resource_times(network, figures, cost, defaults.closed)
    preload = None
    if defaults.preloaded or "preload" in given:
        preload = pad(figures["preload"], (0, access.arcs.num_resources - network.num_links))
        time = partial(_preloaded, time, preload)
    demand, curve = figures["demand"].expand(*batch, -1).reshape(-1, network.num_pairs), None
    if network.classes or "pce" in given or function is not None:
        pce = figures["pce"][..., access.pair_class.copy()].expand(*batch, -1).reshape_as(demand)
        demand = demand * pce
        if function is not None:
            curve = DemandCurve(function, network, batch, dtypes["demand"], pce)
    where, place = _open_routes(routes, search, settings.grow)
    by_class = bool(network.classes) or not _FELT_BY_CLASS.isdisjoint(given)
    eta, dispersion = inputs.dispersion(given["eta"], batch, like)
    problem = LowerLevel(
        where,
        eta,
        settings.weighted,
        batch,
        dtypes.get("cost", settings.dtypes[0]),
        demand,
        time,
        _surcharge(network, figures, by_class),
        bpr,
        network.describe_resource,
        access.arcs.fold,
        preload,
        curve,
        search if settings.grow else None,
        place,
        dispersion,
    )
    return Call(problem, figures, closed_links, closed_turns, search, curve)
