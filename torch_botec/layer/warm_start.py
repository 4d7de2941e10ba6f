"""What a layer keeps between calls, and its form in a `state_dict`: tensors only."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..autodiff.linear import to_array
from ..autodiff.modes import is_recomputing, plain
from ..errors import InputError
from ..kernels.incidence import Incidence
from ..kernels.jit import Array
from ..kernels.simplices import Simplices
from ..network.routes import Routes
from ..solvers.lower_level import LowerLevel, Solution
from ..solvers.route_sets import carry
from ..storage import FORMATS, check_version

_REVIVED_LOGIT = -14.0  # mirror descent could never move a share of exactly 0


def _moved(logits: Tensor, place: Array, where: Simplices) -> Tensor:
    """The logits on other routes. A pair whose travellers all lost theirs starts uniform."""
    moved = logits.new_tensor(carry(to_array(logits), place, where.num_routes, -np.inf))
    return where.log_softmax(moved.masked_fill(where.spread(where.pair_max(moved)).isinf(), 0.0))


class WarmStart(nn.Module):
    """A module with the buffer `logits`: the log shares of its last call, or empty."""

    logits: Tensor

    def __init__(self, warm_start: bool) -> None:
        super().__init__()
        self.warm_start = warm_start
        self.register_buffer("logits", torch.zeros(0, dtype=torch.float64))

    def reset(self) -> None:
        """Forget the warm start, so that the next call starts from uniform shares."""
        self.logits = self.logits.new_zeros(0)

    def _start(self, problem: LowerLevel, finite: bool) -> Tensor | None:
        """The starting logits, (flat batch, routes). A batch of another shape gets the mean."""
        logits, where, place = plain(self.logits), problem.simplices, problem.place
        count = where.num_routes if place is None else len(place)
        if not self.warm_start or logits.shape[-1] != count:
            return None
        start = logits.reshape(-1, count).to(problem.demand.dtype)
        if place is not None:
            start = _moved(start, place, where)
        if tuple(logits.shape[:-1]) != problem.batch:
            start = where.log_softmax(start.logsumexp(0)).expand(len(problem.demand), -1)
        return start.nan_to_num(neginf=_REVIVED_LOGIT) if finite else start

    def _remember(self, problem: LowerLevel, solution: Solution) -> bool:
        """Keep the solution as the warm start, if that is due."""
        if not (self.warm_start and self.training) or is_recomputing():
            return False
        with torch.no_grad():
            logits = solution.logits().reshape(*problem.batch, -1)
            if problem.place is not None and problem.search is None:
                logits = torch.nn.functional.pad(logits, (0, 1), value=-torch.inf)[
                    ..., problem.place
                ]
        with torch.inference_mode(False):
            self.logits = logits.detach().to(self.logits.dtype, copy=True)
        return True

    def _identity(self) -> dict[str, Tensor]:
        """What the logits refer to."""
        raise NotImplementedError

    def _adopt(self, state: dict[str, Tensor]) -> int:
        """Take on or refuse a stored identity, and return the number of routes."""
        raise NotImplementedError

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "format_version"] = torch.tensor(FORMATS["state_dict"])
        destination.update({prefix + name: value for name, value in self._identity().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        names = ("format_version", *self._identity())
        if prefix + "format_version" in state_dict:
            check_version(
                "state_dict", int(state_dict[prefix + "format_version"]), "The state_dict"
            )
        own = {name: state_dict.pop(prefix + name) for name in names if prefix + name in state_dict}
        _, _, missing_keys, *_ = rest
        missing_keys += [prefix + name for name in names if name not in own]
        logits = state_dict.get(prefix + "logits")
        if len(own) == len(names) and logits is not None:
            if logits.shape[-1] not in (0, self._adopt(own)):
                raise InputError("The state_dict's logits do not fit its routes. It is damaged.")
            self.logits = self.logits.new_zeros(logits.shape)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def route_state(routes: Routes) -> dict[str, Tensor]:
    pair_start, start, links, _ = routes.on_links.incidence
    return {
        "network": torch.tensor(list(routes.network.fingerprint), dtype=torch.uint8),
        "pair_start": torch.tensor(pair_start),
        "route_start": torch.tensor(start),
        "route_links": torch.from_numpy(links.astype(np.int32)),
    }


def routes_from_state(present: Routes, state: dict[str, Tensor]) -> Routes:
    network = present.network
    if bytes(state["network"].tolist()) != network.fingerprint:
        raise InputError(
            "The state_dict is from another network: its links, pairs, classes or turns differ "
            "from this layer's. Build the layer on the network that it was saved with."
        )
    arrays = [state[k].numpy(force=True) for k in ("pair_start", "route_start", "route_links")]
    if all(map(np.array_equal, arrays, present.on_links.incidence[:3])):
        return present
    pair_start, start, links = (array.astype(np.int64) for array in arrays)
    # The kernels do not check their indices.
    runs = ((pair_start, len(start) - 1), (start, len(links)))
    if not (
        len(pair_start) == network.num_pairs + 1
        and all(len(a) > 1 and a[0] == 0 and a[-1] == n and np.diff(a).min() > 0 for a, n in runs)
        and 0 <= links.min() <= links.max() < network.num_links
    ):
        raise InputError("The state_dict's routes are not valid. It is damaged.")
    on_links = Incidence(pair_start, start, links.astype(np.uint32), network.num_links)
    incidence = network.access.arcs.from_links(on_links, network.access.pair_class)
    if incidence is None:
        raise InputError("The state_dict's routes take turns that do not exist. It is damaged.")
    return Routes.of(network, Simplices(incidence))
