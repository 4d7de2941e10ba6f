"""Demand in a table: one row a pair, or a matrix."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from . import link_table
from .header import find_header
from .matrix_table import IsZone, find_matrix, read_matrix
from .records import Options, Trips
from .table import Table
from .text import Source, fault, plain_name

ALIASES = {
    "origin": "ozoneid origtaz originzone originid fromzone fromzoneid ozone otaz orig o from "
    "source i",
    "destination": "dzoneid desttaz destinationzone destinationid tozone tozoneid dzone dtaz dest "
    "d to target j",
    "demand": "trips volume flow total vehicles value count od",
}
CLASS = {"class": "modetype mode vehicleclass vehicletype userclass agenttype"}


def is_long(source: Source, text: str, options: Options) -> bool:
    return find_header(source, text, ALIASES, tuple(ALIASES), options.columns) is not None


def holds_links(source: Source, text: str, options: Options) -> bool:
    needs = [("tail", "head", name) for name in ("capacity", "free_flow_time", "k", "capacity_ab")]
    return any(find_header(source, text, link_table.ALIASES, n, options.columns) for n in needs)


def _of_class(source: Source, text: str, options: Options, name: Hashable) -> Trips:
    """Its rows, if a column names the class; or its own column; or else the whole table."""
    ends = ("origin", "destination")
    table = Table(source, ALIASES | CLASS, ends, options, text=text, harmless="prior")
    wanted = {plain_name(str(options.matrix or name))}
    wanted |= {
        own
        for word in ("trips", "volume", "demand")
        for one in wanted
        for own in (word + one, one + word)
    }
    titles = [plain_name(title.replace("(", " ").replace("[", " ")) for title in table.header]
    if own := [place for place, title in enumerate(titles) if title in wanted]:
        table.adopt("demand", own[0])
        table.accept_all()  # the other columns are other classes'
    elif options.matrix or "demand" not in table:
        raise table.error(
            None, f"there is no column for the trips of class {options.matrix or name}."
        )
    trips = Trips.of(
        source, table.lines, table.ids(ends[0]), table.ids(ends[1]), table.numbers("demand")
    )
    if "class" in table:
        mine = np.array([plain_name(cell) in wanted for cell in table.cells("class")])
        if not mine.any():
            raise table.error(
                None, f"no row is of class {name}. Check the names in {table.title('class')}."
            )
        trips.trips[~mine] = 0.0
    table.record("demand", how=f"for class {name}")
    return trips


def read_trips(
    source: Source, text: str, options: Options, is_zone: IsZone, name: Hashable
) -> Trips:
    """`name` is that of the class whose trips they are, if any."""
    if not is_long(source, text, options):
        if holds_links(source, text, options):
            raise fault(
                source, None, "holds links, not trips. Are the network and the demand swapped?"
            )
        named = find_header(source, text, ALIASES, ("origin", "destination"), options.columns)
        if not named and (matrix := find_matrix(source, text, is_zone)):
            return read_matrix(source, text, matrix, options, is_zone)
    if name is not None:
        return _of_class(source, text, options, name)
    table = Table(source, ALIASES, tuple(ALIASES), options, text=text, harmless="prior")
    table.record("demand", *ALIASES)
    ends = table.ids("origin"), table.ids("destination")
    return Trips.of(source, table.lines, *ends, table.numbers("demand"))
