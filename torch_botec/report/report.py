"""A result to hand on: its tables, its map and its page."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError
from ..io.write import AFTER, link_columns, write_network
from ..layer import Equilibrium
from ..network.network import Network
from ..optim import Problem, Result
from ..storage import replacing, write_table
from . import exports, maps, page, summary, tables
from .tables import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Mean = Callable[[Tensor], Tensor]


class Report:
    """What a planner reads off an equilibrium, beside the one before any decision.

    Args:
        after, before: Each may be a batch of scenarios.
        network: The network after the decision, if `after` was solved with other inputs.
        decision: Values by link, under their columns' names. The map outlines the first.
        mean: Averages over the scenarios. By default they count alike.
        select_link: Link ids, for a table of the trips that use any of them.
        skims: Whether to work out the skims.
        time_unit: Such as "minute". By default as the network was read, if that says.

    Attributes:
        lines: The summary's sentences.
        title, warnings, history: Further contents of the page, which may be changed.
        links, totals: The columns of `links.csv`, and each total's unit, before and after.
        tables: The other tables, by their files' names.
    """

    @torch.no_grad()
    def __init__(
        self,
        after: Equilibrium,
        before: Equilibrium | None = None,
        *,
        network: Network | None = None,
        decision: Mapping[str, Tensor] | None = None,
        mean: Mean | None = None,
        select_link: Iterable[Hashable] | None = None,
        skims: bool = False,
        time_unit: str | None = None,
    ) -> None:
        self.network, self.decision = network or after.network, dict(decision or {})
        self.reading, self._batch = after.network.reading, after.total_travel_time.ndim
        self._mean = mean or self._plain_mean
        read_as = self.reading.fields.get("free_flow_time", "") if self.reading else ""
        self.time_unit = time_unit or (
            "minute" if "in minutes," in read_as or "vdf_fftt" in read_as.casefold() else None
        )
        self.title, self.warnings = "Traffic equilibrium", list[str]()
        residuals = after.residual_history
        rows = [] if residuals is None else residuals.reshape(len(residuals), -1).amax(1).tolist()
        self.history: Sequence[Mapping[str, float]] = [
            {"iteration": k, "residual": value} for k, value in enumerate(rows)
        ]
        self.links, self.totals = self._links(after, before), self._totals(after, before)
        self._ratio_before = None
        if before is not None:
            capacity = before.network.capacity
            flow = capacity.new_tensor(self.links["flow_before"])
            self._ratio_before = (flow + self.network.preload) / capacity
        self.tables = self._tables(after, before, select_link)
        self._skims = None
        if skims:
            zones, *found = after.skims()
            values = {
                k: self._mean(v).numpy(force=True)
                for k, v in zip(("time", "length", "money", "cost"), found, strict=True)
            }
            self._skims = zones, values
        unit, then, now = self.totals["Total travel time"]
        self.lines = [f"Total travel time is {summary.figure(now)} {unit}."]
        if then is not None:
            self.lines = [summary.change_in("Total travel time", then, now, unit)]
        over = sum(ratio > 1 for ratio in self.links["volume_over_capacity"])
        self.lines.append(
            f"{over:,} of {summary.counted(self.network.num_links, 'link')} carry more than their "
            "capacity."
        )

    @classmethod
    def of(
        cls,
        problem: Problem,
        result: Result | None = None,
        *,
        before: Equilibrium | None = None,
        after: Equilibrium | None = None,
        **options: Any,
    ) -> Report:
        """Of a problem's decision, at Wardrop's equilibrium. `options` are the constructor's."""
        after, own = after or problem.wardrop().equilibrium, problem.link_decision()
        options.setdefault("network", problem.decided())
        options.setdefault("decision", own)
        options.setdefault("mean", problem.scenario_mean)
        report = cls(after, before or problem.before, **options)
        report.title, report.history = problem.title, result.history if result else []
        report.lines[:0] = summary.decision_in_words(problem, after)
        return report

    def _plain_mean(self, values: Tensor) -> Tensor:
        return values.flatten(0, self._batch - 1).mean(0) if self._batch else values

    def _links(self, after: Equilibrium, before: Equilibrium | None) -> Columns:
        network, flow, time = self.network, self._mean(after.link_flow), self._mean(after.link_time)
        found = {
            "volume_over_capacity": ((flow + network.preload) / network.capacity).nan_to_num(
                0.0, 0.0
            ),
            "delay": (time - network.free_flow_time).nan_to_num(0.0, 0.0, 0.0),
        }
        if before is not None:
            found |= {
                "flow_before": self._mean(before.link_flow),
                "time_before": self._mean(before.link_time),
            }
        if network.classes:
            found |= {
                f"flow_{name}": own
                for name, own in zip(network.class_names, self._mean(after.class_flow), strict=True)
            }
        # Ranks that share the scenarios each hold only their own.
        if self._batch and not torch.distributed.is_initialized():
            rows = after.link_flow.reshape(-1, network.num_links)
            found |= {f"flow_scenario_{i}": row for i, row in enumerate(rows, 1)}
        return tables.link_table(
            network, flow=flow, time=time, **self.decision | found
        ) | link_columns(network)

    def _totals(
        self, after: Equilibrium, before: Equilibrium | None
    ) -> dict[str, tuple[str, float | None, float]]:
        network, time = after.network, f"{self.time_unit}s" if self.time_unit else "time units"
        measures: dict[str, tuple[str, Callable[[Equilibrium], Tensor]]] = {
            "Total travel time": (f"vehicle-{time}", lambda e: e.vehicle_time.sum(-1)),
            "Trips": ("vehicles", lambda e: e.od_flow.sum(-1)),
            "Mean trip time": (time, lambda e: e.vehicle_time.sum(-1) / e.od_flow.sum(-1)),
        }
        if network.length.any():
            measures["Distance"] = ("vehicle-length units", lambda e: e.vehicle_distance.sum(-1))
        if self.network.fixed_price.any() or network.class_price.any():
            measures["Revenue"] = ("money", lambda e: e.revenue.sum(-1))
        return {
            name: (
                unit,
                None if before is None else float(self._mean(measure(before))),
                float(self._mean(measure(after))),
            )
            for name, (unit, measure) in measures.items()
        }

    def _tables(
        self, after: Equilibrium, before: Equilibrium | None, selected: Iterable[Hashable] | None
    ) -> dict[str, Columns]:
        network, mean, found = after.network, self._mean, {}
        sides = {"": after} if before is None else {"": after, "_before": before}

        def columns(**measures: Callable[[Equilibrium], Tensor]) -> dict[str, Tensor]:
            return {
                name + end: mean(own(side))
                for name, own in measures.items()
                for end, side in sides.items()
            }

        found["od_costs"] = tables.pair_table(
            network, **columns(demand=lambda e: e.od_flow, cost=lambda e: e.od_cost)
        )
        if network.turns:
            turning = columns(flow=lambda e: e.turn_flow, time=lambda e: e.turn_time)
            found["turn_flows"] = tables.turn_table(network, **turning)
        if network.classes:
            own = columns(
                trips=lambda e: network.by_class(e.od_flow),
                vehicle_time=lambda e: e.vehicle_time,
                vehicle_distance=lambda e: e.vehicle_distance,
                revenue=lambda e: e.revenue,
            )
            if before is not None:
                own["surplus_gained"] = mean(network.by_class(after.consumer_surplus(before)))
            found["by_class"] = tables.class_table(network, **own)
        if selected is not None:
            links = [network.link_ids[i] for i in network.link_indices(selected)]
            found["select_link"] = tables.pair_table(
                network, **columns(trips=lambda e: e.select_link(links))
            )
        return found

    def add_columns(self, **columns: Sequence[Any]) -> None:
        """Put further columns into `links`, straight after `flow` and `time`."""
        first = dict(list(self.links.items())[:5])
        self.links = first | tables.link_table(self.network, **columns) | self.links

    def __str__(self) -> str:
        return "\n".join(self.lines)

    def map(self) -> Figure:
        """Volume over capacity, with width for flow; before, after and the change."""
        flows = {"After": torch.tensor(self.links["flow"])}
        ratios = {"After": torch.tensor(self.links["volume_over_capacity"])}
        if self._ratio_before is None:
            flows, ratios = ({"Equilibrium": own["After"]} for own in (flows, ratios))
        else:
            flows = {"Before": torch.tensor(self.links["flow_before"])} | flows
            ratios = {"Before": self._ratio_before} | ratios
        name, values = next(iter(self.decision.items()), ("", None))
        return maps.load_map(self.network, ratios, flows=flows, decision=values, decision_name=name)

    def page(self) -> str:
        """One HTML page that needs no other file, and no network."""
        return page.render(self, self._ratio_before)

    def write_each(self, path: Callable[[str], Path]) -> None:
        """All but the picture. `path` gives the place for each file's name. It is not public."""
        for name, columns in {"links": self.links, **self.tables}.items():
            write_table(path(f"{name}.csv"), columns)
        write_network(self.network, path(AFTER))
        if self.network.coordinates:
            exports.write_geojson(path("links.geojson"), self.network, self.links)
        if self._skims is not None:
            write_table(path("skims.csv"), exports.skim_table(self.network, *self._skims))
            if find_spec("h5py"):
                exports.write_omx(path("skims.omx"), self.network, *self._skims)
        with replacing(path("report.html")) as draft:
            draft.write_text(self.page(), encoding="utf-8")

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write `report.html`, `links.csv`, `map.png` and the other files, as the command does."""
        folder = Path(folder).expanduser()
        if (folder / "report.html").is_file() and (folder / AFTER).is_dir():
            shutil.rmtree(folder / AFTER)  # an earlier report's
        elif (folder / "links.csv").exists():
            raise InputError(f"{folder} has a links.csv that no report wrote. Name another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        self.write_each(folder.joinpath)
        self.map().savefig(folder / "map.png")
