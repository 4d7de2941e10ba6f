"""The links that a decision acts on, with their bounds and other figures."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..io.ledger import accounting
from ..io.link_values import read_link_table
from ..network import checks
from ..network.network import Network

Links = Iterable[Hashable] | str | os.PathLike[str]
BOUNDS = {
    "lower": "lowerbound min minimum lb minexpansion mintoll",
    "upper": "upperbound max maximum ub ymax maxexpansion maxtoll",
}
_MOST_WATCHED = 20


class ChosenLinks:
    """Links given by id, or by the rows of a CSV file. A figure in the file goes before `given`."""

    @accounting()
    def __init__(
        self, network: Network, links: Links, aliases: Mapping[str, str], given: Mapping[str, Any]
    ) -> None:
        self.network, self._table = network, None
        if isinstance(links, str | os.PathLike) or hasattr(links, "columns"):
            self._table, positions = read_link_table(
                network, links, aliases, harmless="length|lanes|.*type"
            )
        else:
            positions = self._positions(checks.as_ids(links))
        self.index = torch.tensor(positions, dtype=torch.int64)
        has_groups = self._table is not None and "group" in self._table
        self._groups = (
            self._table.ids("group", optional=True) if self._table and has_groups else None
        )
        self._columns = {}
        for name, values in given.items():
            values = math.nan if values is None else values
            column = checks.as_column(name, values, len(positions), "chosen link")
            if self._table is not None:
                own = self._table.numbers(name)
                column = np.where(np.isnan(own), column, own)
            self._columns[name] = torch.from_numpy(column)

    def _positions(self, ids: tuple[Hashable, ...]) -> list[int]:
        found: dict[int, None] = {}
        for row, link in enumerate(ids, 1):
            try:
                position = self.network.link_index(link)
            except InputError as error:
                raise InputError(f"links, row {row}: {error}") from None
            if position in found:
                raise InputError(f"links, row {row}: link {link} is listed twice. Keep one.")
            found[position] = None
        if not found:
            raise InputError("links is empty. Name at least one link.")
        return list(found)

    def grouped(self, groups: Mapping[Hashable, Iterable[Hashable]]) -> Tensor:
        """Number the chosen links. Those of one group, given here or in the file, are alike."""
        names: list[Any] = [None] * len(self.index) if self._groups is None else list(self._groups)
        row_of = {link: row for row, link in enumerate(self.index.tolist())}
        for name, links in groups.items():
            for link in self.network.link_indices(links):
                if link not in row_of or names[row_of[link]] not in (None, name):
                    fault = "is in another group too" if link in row_of else "is not among links"
                    raise InputError(f"Group {name}: {self.network.describe_link(link)} {fault}.")
                names[row_of[link]] = name
        numbers: dict[Any, int] = {}
        keys = [row if name is None else str(name) for row, name in enumerate(names)]
        return torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys])

    def column(self, name: str, default: Tensor | float = math.nan) -> Tensor:
        values = self._columns[name]
        return torch.where(values.isnan(), default, values)

    def refuse(self, bad: Tensor, fault: str, *figures: Tensor) -> None:
        """Raise for the first bad row, whose figures fill the gaps of `fault`."""
        if bad.any():
            row = int(bad.nonzero()[0])
            link = self.network.describe_link(int(self.index[row]))
            message = f"{link} {fault.format(*(f'{values[row]:g}' for values in figures))}"
            if self._table is not None:
                raise self._table.error(row, message)
            raise InputError(f"links, row {row + 1}: {message}")

    def bounds(self, upper: Tensor | float) -> tuple[Tensor, Tensor]:
        """The checked bounds; `upper` fills the blanks, as 0 does below."""
        low, high = self.column("lower", 0.0), self.column("upper", upper)
        fault = "has lower bound {} and upper bound {}, which no value meets. Correct one."
        self.refuse((low > high) | low.isposinf() | high.isneginf(), fault, low, high)
        return low, high


def spread(network: Network, index: Tensor, values: Tensor) -> Tensor:
    """The chosen links' values among zeros: (chosen,) -> (links,)."""
    return values.new_zeros(network.num_links).index_add(0, index, values)


def first_few(network: Network, name: str, index: Tensor, values: Tensor) -> dict[str, float]:
    """The first chosen links' values, under names for the history."""
    pairs = zip(index[:_MOST_WATCHED].tolist(), values[:_MOST_WATCHED].tolist(), strict=True)
    return {f"{name}/link {network.link_ids[link]}": value for link, value in pairs}
