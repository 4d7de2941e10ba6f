"""Tables of classes: ours, and TAPLite's `mode_type.csv`."""

from __future__ import annotations

import math
import shlex
from collections.abc import Hashable
from typing import Any

from ..errors import InputError, warn
from ..network.classes import FIGURES, TravellerClass
from ..storage import plain_cell
from .ledger import ledger
from .records import Options
from .sources import Folder
from .table import Table
from .text import Source, as_id

_ALIASES = {
    "class": "modetype agenttype classname name",
    "demand": "demandfile file trips",
    "pce": "pcu",
    "vot": "valueoftime",
    **dict.fromkeys(("toll_factor", "distance_factor", "operating_cost"), ""),
    **dict.fromkeys(("banned", "banned_turns", "matrix"), ""),
}
_HARMLESS = "modetypeid|occ|personoccupancy|dedicatedshortestpath"


def ids_in(table: Table, name: str, row: int) -> list[Hashable]:
    """The ids between spaces in a cell. One with a space in it stands in quotes."""
    cell = plain_cell(table.rows[row][table.places[name]]) if name in table else ""
    try:
        words = shlex.split(cell) if "'" in cell or '"' in cell else cell.split()
        return [as_id(word) for word in words]
    except ValueError as cause:
        raise table.error(row, f"the {name} cannot be read: {cause}.") from None


class ClassTable:
    """A value of time, `vot`, is money an hour, and an `operating_cost` is money a mile."""

    def __init__(self, source: Source, folder: Folder, options: Options) -> None:
        plain = options._replace(columns={})
        self.table = Table(source, _ALIASES, ("class",), plain, harmless=_HARMLESS)
        self.names, self.folder = self.table.ids("class"), folder
        if not self.names:
            raise self.table.error(None, "there are no classes under the header.")
        self.figures = {
            name: self.table.numbers(name) for name in (*FIGURES, "vot", "operating_cost")
        }
        self._files, self._matrices = self.table.cells("demand"), self.table.cells("matrix")
        for name in ("banned", "banned_turns"):
            self.table.cells(name)
        ledger().took("classes", f"{source}: {', '.join(map(str, self.names))}")

    def factors(self, row: int, miles: float | None) -> dict[str, float]:
        """The figures that a row gives. `miles` is the length of the links' unit."""
        own = {name: float(values[row]) for name, values in self.figures.items()}
        if own["vot"] <= 0:
            raise self.table.error(row, f"vot is {own['vot']:g}. It must be above 0, or blank.")
        if math.isnan(own["toll_factor"]):
            own["toll_factor"] = 60 / own["vot"]
        if math.isnan(own["distance_factor"]) and own["operating_cost"] > 0:
            if miles is None or math.isnan(own["toll_factor"]):
                message = "an operating_cost needs a vot, and the links' unit. Pass length_unit=."
                raise self.table.error(row, message)
            own["distance_factor"] = own["toll_factor"] * own["operating_cost"] * miles
        return {name: own[name] for name in FIGURES if not math.isnan(own[name])}

    def demand(self, row: int) -> Source | None:
        name = self._files[row]
        source = self.folder.by_name(name) if name else None
        if source is None and name and "vot" not in self.table:
            raise self.table.error(row, f"there is no file {name}. Check the path.")
        if source is None and (name or len(self.names) > 1):
            cause = f"{name!r} is missing" if name else "its demand is blank"
            warn(f"{self.table.path}: class {self.names[row]} has no trips: {cause}.")
        return source

    def classes(self, miles: float | None) -> list[TravellerClass]:
        found = []
        for row, name in enumerate(self.names):
            turns, own = (
                ids_in(self.table, "banned_turns", row),
                dict[str, Any](self.factors(row, miles)),
            )
            own |= {
                "banned": ids_in(self.table, "banned", row),
                "matrix": self._matrices[row] or None,
            }
            try:
                own["banned_turns"] = list(zip(turns[::2], turns[1::2], strict=True))
                found.append(TravellerClass(name, self.demand(row) or {}, **own))
            except (InputError, ValueError) as error:
                raise self.table.error(row, str(error)) from None
        return found
