"""A link table's times, capacities and curves, from whichever columns give them."""

from __future__ import annotations

import numpy as np

from ..errors import warn
from ..kernels.jit import Array
from . import osm
from .ledger import ledger
from .records import Options
from .table import Table
from .text import plain_name
from .units import METRES, METRES_AN_HOUR, MILE, in_title, name_of, size_of

_LONG_MINUTES = 120
_MOST_IN_A_LANE = 2800  # vehicles an hour
_OTHER_CURVES = "for the true curves, pass the layer a cost, such as costs.Conical"


class Figures:
    """The columns by link. Link i comes from `rows[i]`, and is its reverse if `way[i]` is 1."""

    def __init__(self, table: Table, options: Options, rows: Array, way: Array) -> None:
        self.table, self.options, self.rows, self.way = table, options, rows, way
        self.is_osm = osm.is_osm(table)
        self._usual = osm.by_road_type(table)[:, rows]
        self.metres = self._unit("length", "length_unit", options.length_unit, METRES)
        self.hourly = self._unit("speed", "speed_unit", options.speed_unit, METRES_AN_HOUR)
        if self.is_osm or "miles" in table or "mph" in table:  # OSM's units, and TAPLite's
            self.metres, self.hourly = self.metres or 1.0, self.hourly or 1e3

    def _unit(
        self, name: str, argument: str, given: str | None, units: dict[str, float]
    ) -> float | None:
        titles = [self.table.title(own) for own in self.names(name)]
        return size_of(argument, given, units) or (in_title(titles[0], units) if titles else None)

    def names(self, name: str) -> list[str]:
        return [own for own in (name, f"{name}_ab", f"{name}_ba") if own in self.table]

    def column(self, name: str, default: float = np.nan) -> Array:
        """A direction's own figure goes before the row's. `default` is for a missing column."""
        table = self.table
        sided = np.stack([table.numbers(f"{name}_{side}") for side in ("ab", "ba")], 1)
        both = table.numbers(name, np.nan if self.names(name) else default)[self.rows]
        return np.where(np.isnan(sided[self.rows, self.way]), both, sided[self.rows, self.way])

    def _fill(self, field: str, values: Array, usual: Array) -> Array:
        blank = np.isnan(values) & (usual > 0)
        if blank.any():
            what = f"{blank.sum():,} of {len(blank):,} links take the default of their road type"
            ledger().took(field, what)
            warn(f"{self.table.path} has no {field} for some links: {what}.")
        return np.where(blank, usual, values)

    @property
    def not_for_cars(self) -> Array:
        return (self._usual[0] == 0) & self.is_osm

    def _from_speeds(self, length: Array, wanted: Array) -> Array:
        """In minutes. A unit that is not given is taken to match the other."""
        table, imperial = self.table, MILE in (self.metres, self.hourly) or self.metres == 0.3048
        metres, hourly = (
            unit or (MILE if imperial else 1e3) for unit in (self.metres, self.hourly)
        )
        distance, speed = MILE * self.column("miles"), MILE * self.column("mph")
        distance = np.where(distance >= 0, distance, metres * length)
        speed = np.where(np.isnan(speed), hourly * self.column("speed"), speed)
        speed = np.where(np.isnan(speed), hourly * self.column("max_speed"), speed)
        how = "in minutes if the length and the speed have one unit"
        if self.metres or self.hourly:
            how = (
                f"in minutes, with lengths in {name_of(metres, METRES)} and speeds in "
                f"{name_of(hourly, METRES_AN_HOUR)}"
            )
        names = (
            own
            for name in ("miles", "length", "mph", "speed", "max_speed")
            for own in self.names(name)
        )
        table.record("free_flow_time", *names, how=how)
        if self.metres:
            speed = self._fill("speed", np.where(wanted, speed, 1.0), 1e3 * self._usual[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            minutes = np.where(distance == 0, 0.0, 60 * distance / speed)
        known = np.isfinite(minutes) & (minutes > 0) & wanted
        if (
            known.any()
            and not 1e-3 < np.median(minutes[known]) < _LONG_MINUTES / 4 + 90 / known.sum()
        ):
            unit = name_of(metres, METRES) if self.metres else "no unit given"
            warn(
                f"{table.path}: the units are implausible. The median link has length "
                f"{np.median(distance[known]) / metres:,.4g} ({unit}) and takes "
                f"{np.median(minutes[known]):,.4g} minutes. Pass the true length_unit=, such as "
                "'foot' or 'metre', or speed_unit=."
            )
        return minutes

    def time(self, length: Array) -> Array:
        time, table = self.column("free_flow_time"), self.table
        wanted = np.isnan(time) & ~self.not_for_cars
        if not wanted.all():
            table.record("free_flow_time", *self.names("free_flow_time"), how="in the file's unit")
        speeds = any(self.names(name) for name in ("speed", "mph", "max_speed"))
        speeds |= bool(self.metres and (self._usual[0] > 0).any())
        if wanted.any() and speeds and ("miles" in table or not np.isnan(length).all()):
            return np.where(wanted, self._from_speeds(length, wanted), time)
        if not self.names("free_flow_time"):
            raise table.error(
                None,
                "there is no column for the free-flow time, nor for length and speed. "
                "Name yours: columns={'free_flow_time': ...}.",
            )
        return time

    def _is_per_lane(self, capacity: Array, lanes: Array, gmns: bool) -> bool:
        """As the caller says, or else the format, unless the figures show otherwise."""
        table, wide = self.table, (lanes > 1) & (capacity > 0) & (capacity < 20_000)
        if self.options.capacity_per_lane is not None:
            return self.options.capacity_per_lane
        titles = [table.title(name).casefold() for name in self.names("capacity")]
        if any("lane" in title or "vphpl" in title for title in titles):
            return True
        if any(plain_name(title).startswith("vdfcap") for title in titles) or not wide.any():
            return False
        typical, narrow = np.median(capacity[wide]), capacity[(lanes == 1) & (capacity < 20_000)]
        each = np.median((capacity / lanes.clip(1))[wide])
        if not gmns:
            if typical <= 2400 and each < 700 and len(narrow) and typical <= np.median(narrow):
                warn(
                    f"{table.path}: links with several lanes have a capacity of only "
                    f"{typical:,.0f}. "
                    "If that is for each lane, pass capacity_per_lane=True."
                )
            return False
        if typical <= _MOST_IN_A_LANE:
            return True
        whole = each <= _MOST_IN_A_LANE and (
            self.is_osm or (len(narrow) and np.median(narrow) <= _MOST_IN_A_LANE)
        )
        read, other = (
            ("for all lanes together", True) if whole else ("for each lane, as GMNS says", False)
        )
        warn(
            f"{table.path}: a capacity of {typical:,.0f} is too much for one lane in an hour. "
            f"It is read as {read}. If that is wrong, pass capacity_per_lane={other}."
        )
        return not whole

    def capacity(self, lanes: Array, gmns: bool, needed: Array) -> Array:
        table, capacity, whole = self.table, self.column("capacity"), self.column("link_capacity")
        per_lane = self._is_per_lane(np.where(np.isnan(whole), capacity, np.nan), lanes, gmns)
        by_lane = capacity * np.nan_to_num(lanes, nan=1.0)
        if not np.isnan(whole).all():
            table.record("capacity", *self.names("link_capacity"))
            agrees = np.isclose(whole, capacity, rtol=1e-3) | np.isclose(whole, by_lane, rtol=1e-3)
            if not (agrees | np.isnan(whole + capacity)).all():
                own, taken = (table.title(self.names(n)[0]) for n in ("capacity", "link_capacity"))
                remedy = (
                    f"{taken} was taken as capacity; to use this one, pass "
                    f"columns={{'capacity': {own!r}}}"
                )
                ledger().left(table.path, own, remedy)
        if np.isnan(whole).any() and not np.isnan(capacity).all():
            table.record("capacity", *self.names("capacity"), how="times the lanes" * per_lane)
        found = np.where(np.isnan(whole), by_lane if per_lane else capacity, whole)
        usual = self._usual[1] * np.where(lanes > 0, lanes, self._usual[2])
        found = self._fill("capacity", found, np.where(needed, usual, np.nan))
        if (
            np.isnan(found).all()
            and needed.any()
            and not (self.names("capacity") or self.names("link_capacity"))
        ):
            raise table.error(
                None, "there is no capacity column. Name yours: columns={'capacity': ...}."
            )
        return found

    def curve(self) -> tuple[Array, Array]:
        """b and power."""
        table, found = self.table, []
        if (
            "a" in table
            and "b" in table
            and "power" not in table
            and plain_name(table.title("b")) == "b"
        ):
            table.adopt("power", table.places["b"])
            table.adopt("b", table.places["a"])
            warn(
                f"{table.path}: the columns a and b are read as BPR's alpha and beta. "
                "If they are not, name yours: columns={'b': ..., 'power': ...}."
            )
        for name, default in (("b", 0.15), ("power", 4.0)):
            values = self.column(name)
            table.record(name, *self.names(name))
            if (blank := np.isnan(values)).any():
                where = "" if blank.all() else f" on {blank.sum():,} links without one"
                ledger().took(name, f"the default of {default:g}{where}")
            found.append(np.where(blank, default, values))
        kinds = [
            cell
            for cell in table.cells("vdf_type")
            if cell.casefold() not in ("", "0", "0.0", "bpr")
        ]
        if kinds:
            what = (
                f"vdf_type {', '.join(sorted(set(kinds)))} on {len(kinds):,} rows, which are "
                "read as BPR"
            )
            ledger().left(table.path, what, _OTHER_CURVES)
        return found[0], found[1]

    def design_form(self) -> dict[str, Array]:
        """The design literature's A + B (x / K)^4."""
        time, b = self.column("a"), self.column("b")
        if (undefined := (time == 0) & (b > 0)).any():
            row = self.rows[undefined.argmax()]
            raise self.table.error(
                row, "A is 0 and B is not, which BPR cannot express. Make A tiny."
            )
        self.table.record("free_flow_time", "a", "b", "k", how="as A + B (x / K)^power")
        found = {"free_flow_time": time, "capacity": self.column("k")}
        return found | {"b": b / np.where(time == 0, 1.0, time), "power": self.column("power", 4.0)}
