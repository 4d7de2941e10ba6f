"""`read_network`: finds the files, recognises their formats, and reports those that it leaves."""

from __future__ import annotations

import inspect
import math
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..network import checks
from ..network.classes import NONE, TravellerClass, checked
from ..network.network import Network
from ..network.turns import turn_rows
from . import demand_table, gmns, link_table, node_table, omx, tntp, tntp_trips, turn_table
from .assemble import Choices, Parts, assemble
from .class_table import ClassTable
from .ledger import accounting, ledger
from .matrix_table import IsZone
from .records import Links, Nodes, Options, Trips, Turns
from .sources import Folder, is_data, opened, single
from .sumo import is_scenario, read_scenario
from .table import Table
from .text import Source, fault, plain_name, read_text
from .uses import UseTables
from .write import AFTER
from .zones import known_zones

_COLUMNS = {*link_table.ALIASES, *demand_table.ALIASES, *node_table.ALIASES}
_COLUMNS |= {*turn_table.LINKS, *turn_table.ALIASES}
# Results, notes and tables of things that an assignment has no use for.
_HARMLESS_FILES = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|citation|makefile).*|.*(flows?|log|conversion)\.\w+"
    r"|.*(performance|accessibility|summary|skims?|counts|poi|location|curb_seg|geometry).*"
    r"|(route_assignment|vehicle|agent|demand_period|link_type|od_costs|history|gap|routes)\.csv"
)
_REMEDIES = {
    "demand": "pass it as demand=",
    "nodes": "pass it as nodes=",
    "turns": "pass it as turns=",
    "movement": "pass it as turns=",
    "classes": "pass it as classes=",
    "mode_type": "pass it as classes=",
    "link_tod": "pass time_of_day=",
}
_CHANGES_LINKS = re.compile(r"(segment|lane|segment_lane|movement)(_tod)?\.csv|signal_.*")


def _is_file(given: Any) -> bool:
    return isinstance(given, str) or hasattr(given, "__fspath__") or hasattr(given, "to_csv")


class _Reader:
    """One read. `used` are the sources that it has taken."""

    def __init__(self, path: Any, options: Options) -> None:
        self.folder = folder = opened(path, "links")
        self.is_whole, self.used = folder.named is None, list[object]()
        found = folder.named or folder.only("links", "Pass the file itself.")
        if found is None:
            raise fault(folder.label, None, "has no link file, such as link.csv or city_net.tntp.")
        self.prefix = re.split("net|link|edge", found.name)[0]
        self.source, self.settings = self._take(found, "links"), gmns.Settings(options, {})
        self.text, self.table = self._open_links(options)
        self.is_gmns = self.table is not None and link_table.is_gmns(self.table)
        self.is_ours = self.table is not None and link_table.is_ours(self.table)
        if self.is_ours and found.path and (rest := found.path.parent / AFTER).is_dir():
            self.folder = folder = opened(rest, "links")
        self.brings_trips = self.is_whole or self.is_ours
        # The tables of GMNS, and our own, belong together even if only one of them is named.
        self.kin = folder if self.is_gmns or self.is_ours or self.is_whole else Folder("", [])
        if self.is_gmns or self.is_ours:
            self.settings = gmns.read_settings(folder, options, self.used)
        self.options = self.settings.options

    def _take(self, given: Any, role: str) -> Source:
        source = single(given, role)
        self.used += [given, source] if isinstance(given, Source) else [source]
        return source

    def _open_links(self, options: Options) -> tuple[str, Table | None]:
        source = self.source
        if omx.is_omx(source):
            raise fault(
                source, None, "is a matrix, not links. Are the network and the demand swapped?"
            )
        text = read_text(source, options.encoding)
        if tntp.is_tntp(source, text):
            return text, None
        if demand_table.is_long(source, text, options) and not demand_table.holds_links(
            source, text, options
        ):
            raise fault(
                source, None, "holds trips, not links. Are the network and the demand swapped?"
            )
        return text, link_table.open_table(source, text, options)

    def nodes(self, given: Any) -> Nodes:
        if given is None and (self.prefix or self.kin.sources):
            given = self.folder.find("nodes", self.prefix) or self.kin.find("nodes")
        found = Nodes()
        if given is not None:
            source = self._take(given, "nodes")
            text = read_text(source, self.options.encoding)
            is_table = source.make or source.name.endswith((".csv", ".tsv"))
            found = (
                node_table.read_nodes(source, text, self.options)
                if is_table
                else tntp.read_nodes(source, text)
            )
        if beside := self.kin.find("zones"):
            source = self._take(beside, "zones")
            node_table.read_zones(
                source, read_text(source, self.options.encoding), self.options, found
            )
        if not self.is_gmns:
            found.ids = set()  # elsewhere a node file need not be complete
        return found

    def class_table(self, given: Any, has_demand: bool) -> ClassTable | None:
        """The caller's table, or that of a folder which is read with its own demand."""
        if _is_file(given):
            folder = opened(given, "classes")
            return ClassTable(self._take(given, "classes"), folder, self.options)
        beside = self.kin.find("classes") if self.is_ours else self.kin.find("mode_type")
        if given is not None or has_demand or not self.brings_trips or beside is None:
            return None
        return ClassTable(self._take(beside, "classes"), self.folder, self.options)

    def links(self, nodes: Nodes, class_names: Iterable[Hashable]) -> Links:
        if self.table is None:
            if self.options.time_of_day is not None:
                raise fault(self.source, None, "is TNTP, so time_of_day= has no effect.")
            return tntp.read_links(self.source, self.text, self.options)
        gmns.apply_time_of_day(self.table, self.folder, self.options, self.used)
        gmns.add_shapes(self.table, self.kin, self.options, self.used)
        names = [plain_name(str(name)) for name in class_names]
        return link_table.read_links(self.table, self.options, nodes, names)

    def trips(self, given: Any, is_zone: IsZone, own: TravellerClass | None = None) -> Trips:
        name, options = own and own.name, self.options
        if isinstance(given, Mapping):
            ends = [checks.as_ids([pair[i] for pair in given]) for i in (0, 1)]
            trips = checks.as_column("demand", list(given.values()), len(given), "OD pair")
            return Trips.of("", np.zeros(len(given), int), ends[0], ends[1], trips)
        options = options._replace(matrix=own.matrix) if own and own.matrix else options
        source = self._take(given, "demand")
        if omx.is_omx(source):
            found = omx.read_trips(source, options, name)
        elif tntp.is_tntp(source, text := read_text(source, options.encoding)):
            found = tntp_trips.read_trips(source, text, options)
        else:
            options = options._replace(matrix=own.matrix if own else None)
            found = demand_table.read_trips(source, text, options, is_zone, name)
        if own is None and not found.trips.any():
            raise fault(source, None, "has no trips.")
        return found

    def turns(self, given: Any, links: Links) -> Turns:
        if given is None and (self.is_gmns or self.is_ours):
            given = self.kin.find("movement") or (self.kin.find("turns") if self.is_ours else None)
        if isinstance(given, Source) or _is_file(given):
            source = self._take(given, "turns")
            found = turn_table.read_turns(
                source, links, self.options, self.settings.is_taplite, self.is_ours
            )
        else:
            rows = turn_rows(() if given is None else given)
            found = Turns("", [0] * len(rows), rows, [frozenset()] * len(rows))
        turn_table.ban_flagged_u_turns(found, links)
        return found

    def report_neighbours(self, replaced: set[str]) -> None:
        """Beside a named file, only those that surely belong to it. `replaced` are the caller's."""
        taken = {
            (own.path and own.path.resolve()) or own for own in self.used if isinstance(own, Source)
        }
        roles = {own: role for role in _REMEDIES for own in self.folder.matches(role)}
        stems = {own.name.partition(".")[0] for own in self.used if isinstance(own, Source)}
        for source in filter(is_data, self.folder.sources):
            role = roles.get(source)
            if ((source.path and source.path.resolve()) or source) in taken or role in replaced:
                continue
            if _HARMLESS_FILES.fullmatch(source.name) or source.name.partition(".")[0] in stems:
                continue
            if _CHANGES_LINKS.fullmatch(source.name) and self.kin.sources:
                ledger().left(source, "", "lanes, segments and signals are not modelled")
            elif self._belongs(source, role) and _has_rows(source):
                ledger().left(source, "", _REMEDIES.get(role or "", ""))

    def _belongs(self, source: Source, role: str | None) -> bool:
        is_copy = source.name == "demand.omx" and self.table is None  # as TNTP folders have
        return not (self.is_ours or is_copy) and (
            self.is_whole or role not in (None, "demand", "nodes")
        )


def _has_rows(source: Source) -> bool:
    """A table with a header alone says nothing."""
    start = source.head(2000)
    return not start or len(start) == 2000 or start.strip().count(b"\n") > 0


def _check(options: Options, factors: dict[str, Any]) -> None:
    if not all(isinstance(f, Real) and 0 <= float(f) < math.inf for f in factors.values()):
        raise InputError("toll_factor and distance_factor must be finite numbers, 0 or more.")
    if unknown := [name for name in options.columns if name not in _COLUMNS]:
        usual = ", ".join(sorted(n for n in _COLUMNS if not n.endswith(("_ab", "_ba"))))
        raise InputError(f"columns has the key {unknown[0]!r}. Its keys are our names: {usual}.")
    factor = options.capacity_factor
    if factor is not None and not (isinstance(factor, Real) and 0 < factor < math.inf):
        raise InputError(f"capacity_factor is {factor!r}. It must be a positive number.")
    for name, choices in (("decimal", (".", ",")), ("unlisted_turns", ("free", "banned"))):
        if (value := getattr(options, name)) not in (None, *choices):
            raise InputError(f"{name} is {value!r}. It must be {choices[0]!r} or {choices[1]!r}.")


def _of_scenario(path: Any, **given: Any) -> Network:
    usual = inspect.signature(read_network).parameters
    if unused := [name for name, value in given.items() if value is not usual[name].default]:
        raise InputError(f"{unused[0]} has no effect on a SUMO scenario. Leave it out.")
    return read_scenario(path).network


def read_network(
    path: Any,
    demand: Any = None,
    *,
    toll_factor: float = NONE,
    distance_factor: float = NONE,
    classes: Any = None,
    turns: Any = None,
    u_turns: bool | None = None,
    unlisted_turns: str | None = None,
    nodes: Any = None,
    columns: Mapping[str, str] | None = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    capacity_per_lane: bool | None = None,
    capacity_factor: float | None = None,
    time_of_day: str | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    through_zones: bool | None = None,
    drop_unreachable: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read a network, in a format that is recognised from the names and the content.

    One warning lists what was not used, and `network.reading` says where each figure came from.
    Any table may also be a data frame, a sheet such as "model.xlsx/AM", or in a zip or gz file.

    Args:
        path: The links, or a folder, workbook or project that holds them and perhaps its demand.
        demand: TNTP trips, a long or matrix table, an OMX file, or trips by (origin, destination).
        toll_factor, distance_factor: The time that a unit of toll, or of length, is worth. By
            default as the files say, or else 0.
        classes: A list of `TravellerClass`, or a table of them, in place of `demand`.
        turns: A table with from_link, to_link and penalty, or rows as `Network` takes them.
        u_turns: Whether a U-turn that is not listed may be taken. By default it may.
        unlisted_turns: "free" or "banned": the other turns at a node where some are listed.
        nodes: The node file. By default one beside the link file, if there is one.
        columns: Our column names mapped to the files' own, as in {"capacity": "CAP_AM"}.
        length_unit, speed_unit: For times from lengths and speeds, which come out in minutes.
        capacity_per_lane: Whether the capacity is that of one lane. By default, only in GMNS.
        capacity_factor: Multiplies the capacities, as for a period of several hours. It replaces
            TAPLite's period and peak load factors.
        time_of_day: Such as "07:30" or "Saturday 07:30", for the rows of GMNS's link_tod.csv.
        matrix, lookup: Which of an OMX file's matrices, and of its zone numberings, to use.
        through_zones: Whether routes may cross zones. By default, as the files say.
        drop_unreachable: Leave out pairs that have no route, with a warning, instead of raising.
        encoding: Of files that are neither UTF-8 nor UTF-16.
        decimal: "." or ",", where a file's numbers do not show which it has.
    """
    if is_scenario(path):
        return _of_scenario(**locals())
    factors = {"toll_factor": toll_factor, "distance_factor": distance_factor}
    reading = (dict(columns or {}), encoding, decimal, length_unit, speed_unit, matrix, lookup)
    options = Options(*reading, capacity_per_lane, capacity_factor, time_of_day, unlisted_turns)
    _check(options, factors)
    given = {
        "demand": demand,
        "nodes": nodes,
        "turns": turns,
        "movement": turns,
        "classes": classes,
        "mode_type": classes,
    }
    with accounting():
        reader = _Reader(path, options)
        places, table = reader.nodes(nodes), reader.class_table(classes, demand is not None)
        listed = [] if table else list(checked(classes))
        links = reader.links(places, table.names if table else [own.name for own in listed])
        listed, settings = table.classes(links.miles) if table else listed, reader.settings
        if classes is None and len(listed) == 1 and listed[0].pce == 1 and not reader.is_ours:
            only = listed.pop()  # a folder's only mode is all of its traffic
            demand = only.demand or None
            settings = settings._replace(
                factors={k: only.figure(k) for k in factors if only.figure(k)}
            )
        if listed and demand is not None:
            raise InputError("demand has no effect beside classes, which have their own. Drop one.")
        if not listed and demand is None and reader.brings_trips:
            demand = reader.folder.only("demand", "Pass the file itself as demand=.")
        is_zone = known_zones(links, places)
        trips = [reader.trips(own.demand, is_zone, own) for own in listed]
        trips += [] if demand is None else [reader.trips(demand, is_zone)]
        listed_turns = reader.turns(turns, links)
        uses = UseTables(reader.kin, options, reader.used)
        replaced = {role for role, value in given.items() if value is not None}
        reader.report_neighbours(replaced | ({"demand"} if classes is not None else set()))
        parts = Parts(links, places, trips, listed, listed_turns, uses, settings, reader.is_ours)
        return assemble(parts, Choices(factors, through_zones, u_turns, drop_unreachable))
