"""Who may use a link or a turn: `allowed_uses`, with GMNS's groups of uses."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import numpy as np

from ..errors import listing, warn
from ..kernels.jit import Array
from ..network.classes import TravellerClass
from .ledger import ledger
from .records import Options
from .sources import Folder
from .table import Table
from .text import BLANKS, plain_name

Uses = frozenset[str]
_EVERYONE = {"all", "any"}
_CARS = {
    "auto",
    "autos",
    "automobile",
    "car",
    "cars",
    "sov",
    "da",
    "drive",
    "driving",
    "a",
    "c",
    "d",
}
_CARS |= {"passenger", "passengercar", "private", "motorcar", "motorvehicle", "vehicle", "p"}
_OTHERS = re.compile(
    r"closed|none|w|walk(ing)?|ped(estrian)?s?|foot|b|bikes?|bicycles?|cycle|t|transit|bus(es)?|tram"
    r"|(light)?rail(way)?|train|metro|subway|ferry|aeroway|taxis?|trucks?|trk|hgv|lorry|freight"
    r"|hov\d*|emergency|delivery|parking|shoulder|twltl|motorcycles?"
)


def uses_of(cell: str, letters: bool = False) -> Uses:
    """The plain names in a cell; none if it allows all. With `letters`, each letter is a mode."""
    if cell.casefold() in BLANKS - {"none"}:
        return frozenset()
    words = list(cell) if letters else re.split(r"[,;|/]", cell)
    if len(words) == 1 and not letters:
        words = [cell, *cell.split()] if " " in cell else words
    return frozenset(filter(None, map(plain_name, words)))


class UseTables:
    """What `use_group.csv` and `use_definition.csv` say, by plain name."""

    def __init__(self, folder: Folder, options: Options, used: list[object]) -> None:
        self.groups, self.pce = dict[str, Uses](), dict[str, float]()
        plain = options._replace(columns={})
        if source := folder.find("use_group"):
            table = Table(source, {"use_group": "", "uses": ""}, ("use_group", "uses"), plain)
            names = map(plain_name, table.cells("use_group"))
            self.groups = dict(zip(names, map(uses_of, table.cells("uses")), strict=True))
            table.record("use groups", "use_group", "uses")
            used.append(source)
        if source := folder.find("use_definition"):
            harmless = "personspervehicle|specialconditions"
            table = Table(source, {"use": "", "pce": ""}, ("use",), plain, harmless=harmless)
            rows = zip(table.cells("use"), table.numbers("pce").tolist(), strict=True)
            self.pce = {plain_name(use): pce for use, pce in rows}
            used.append(source)

    def expanded(self, uses: Uses) -> Uses:
        """With the members of its groups, which may be groups themselves."""
        while more := {use for name in uses for use in self.groups.get(name, ())} - uses:
            uses |= more
        return uses


class Permissions:
    """`every` is each distinct set of uses in the network's links and turns."""

    def __init__(
        self, tables: UseTables, every: Iterable[Uses], classes: list[TravellerClass], path: object
    ) -> None:
        self.whole = {uses: tables.expanded(uses) for uses in set(every)}
        self.named = frozenset().union(*self.whole.values())
        self.path, self._doubted = path, False
        self._known = {plain_name(str(own.name)) for own in classes} | {*tables.pce, *tables.groups}

    def _for_cars(self, uses: Uses) -> bool:
        if uses & _CARS:
            return True
        unknown = sorted(use for use in uses - self._known if not _OTHERS.fullmatch(use))
        opened = bool(unknown) and not self.named & _CARS
        if unknown and not self._doubted:
            self._doubted = True
            warn(
                f"{self.path}: the uses {listing(unknown, len(unknown))} are not known, and are "
                f"read as {'open' if opened else 'closed'} to cars. To route them, give classes= "
                "of those names."
            )
        return opened

    def barred(self, rows: list[Uses], name: Hashable = None) -> Array:
        """Where a class may not go. Traffic whose name no link has counts as cars."""
        if not any(rows):
            return np.zeros(len(rows), bool)
        plain = plain_name(str(name))
        is_named = name is not None and plain in self.named and plain not in _CARS
        if name is not None and not is_named and self.named - _EVERYONE and plain not in _CARS:
            ledger().took(f"class {name}", "no allowed use has its name, so it goes where cars go")
        verdicts = {}
        for own in set(rows):
            uses = self.whole[own]
            if not uses or uses & _EVERYONE:
                verdicts[own] = False
            else:
                verdicts[own] = plain not in uses if is_named else not self._for_cars(uses)
        return np.array([verdicts[own] for own in rows], bool)
