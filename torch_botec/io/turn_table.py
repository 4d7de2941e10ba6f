"""Turn tables: ours, in the links' time unit, and the movements of GMNS and TAPLite."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable
from itertools import product

import numpy as np

from ..errors import InputError, warn
from ..network.turns import TURN_COLUMNS
from .header import find_header
from .ledger import ledger
from .records import Links, Options, Turns
from .table import Table
from .text import Source, plain_name, read_text
from .uses import uses_of

LINKS = {
    "from_link": "iblinkid fromlinkid inlink inboundlink fromedge from",
    "to_link": "oblinkid tolinkid outlink outboundlink toedge to",
}
NODES = {
    "from_node": "fromnodeid i a",
    "via_node": "node nodeid via atnode j b",
    "to_node": "tonodeid k c",
}
_FIGURES = {"turn_capacity": "capacity cap", "turn_b": "b alpha", "turn_power": "power beta"}
ALIASES = {
    "penalty": "turnpenalty delay cost time",
    "banned": "ban prohibited forbidden",
    "turn_uses": "alloweduses alloweduse",
}
_HARMLESS = (
    r"mvmt.*|movement.*|turnid|.*type|.*lanes?|.*(link|node)id|volume|flow|count|time|[xy]coord"
)
_BANS = {"ban", "banned", "prohibited", "forbidden", "closed", "no", "∞"}
_TAPLITE_BAN = 10.0
Turn = tuple[int, int]


class Junctions:
    """Finds turns among links by position. A two-way row's id stands for both of its links."""

    def __init__(self, tail: list[Hashable], head: list[Hashable], ids: list[Hashable]) -> None:
        self.tail, self.head, self.ids = tail, head, ids
        self._position = {str(link): i for i, link in enumerate(ids)}
        self.into, self.out_of = (
            defaultdict[str, list[int]](list),
            defaultdict[str, list[int]](list),
        )
        for link, (start, end) in enumerate(zip(tail, head, strict=True)):
            self.out_of[str(start)].append(link)
            self.into[str(end)].append(link)

    def _links(self, link: Hashable) -> list[int]:
        if str(link) not in self._position:
            raise InputError(f"the network has no link {link}.")
        return [self._position[own] for own in (str(link), f"{link}_r") if own in self._position]

    def by_links(self, first: Hashable, second: Hashable, node: Hashable) -> list[Turn]:
        """If they do not meet, the links as they are named, for the network to refuse."""
        turns = list(product(self._links(first), self._links(second)))
        meeting = [(p, q) for p, q in turns if self.head[p] == self.tail[q]]
        here = [turn for turn in meeting if node is None or str(self.head[turn[0]]) == str(node)]
        if meeting and not here:
            raise InputError(
                f"links {first} and {second} meet at node {self.head[meeting[0][0]]}, not "
                f"at {node}."
            )
        return here[:1] or turns[:1]

    def by_nodes(self, start: Hashable, node: Hashable, end: Hashable) -> list[Turn]:
        before = [link for link in self.into[str(node)] if str(self.tail[link]) == str(start)]
        after = [link for link in self.out_of[str(node)] if str(self.head[link]) == str(end)]
        if not (before and after):
            raise InputError(f"the network has no links {start} -> {node} -> {end}.")
        return list(product(before, after))

    def is_u_turn(self, turn: Turn) -> bool:
        return self.tail[turn[0]] == self.head[turn[1]]

    def at(self, node: Hashable) -> list[Turn]:
        return list(product(self.into[str(node)], self.out_of[str(node)]))


def open_turns(
    source: Source,
    junctions: Junctions,
    aliases: dict[str, str],
    options: Options | None,
    harmless: str,
) -> tuple[Table, list[list[Turn]]]:
    """A table whose rows name turns, by two links or by three nodes, and each row's turns."""
    text, columns = (
        read_text(source, options and options.encoding),
        options.columns if options else {},
    )
    by_links = LINKS | aliases | {"via_node": "node nodeid"}
    by_nodes = not find_header(source, text, by_links, tuple(LINKS), columns)
    by_nodes = by_nodes or bool(find_header(source, text, LINKS | {"via": ""}, ("via",), {}))
    nodes = NODES | {"from_node": NODES["from_node"] + " from", "to_node": NODES["to_node"] + " to"}
    if by_nodes and find_header(source, text, nodes, tuple(NODES), {}):
        table = Table(source, nodes | aliases, tuple(NODES), options, text=text, harmless=harmless)
        find, rows = junctions.by_nodes, zip(*map(table.ids, NODES), strict=True)
    else:
        table = Table(source, by_links, tuple(LINKS), options, text=text, harmless=harmless)
        find = junctions.by_links  # type: ignore[assignment]
        rows = zip(*map(table.ids, LINKS), table.ids("via_node", optional=True), strict=True)
    found = []
    for row, named in enumerate(rows):
        try:
            found.append(find(*named))
        except InputError as error:
            raise table.error(row, str(error)) from None
    return table, found


def _penalties(table: Table, is_movements: bool, is_taplite: bool) -> list[float]:
    words = {
        row: "inf" for row, cell in enumerate(table.cells("penalty")) if cell.casefold() in _BANS
    }
    if words:
        table.rewrite("penalty", words)
    penalty, how = table.numbers("penalty", 0.0), "in the links' time unit"
    if is_taplite:
        if (small := (penalty > 0) & (penalty < _TAPLITE_BAN)).any():
            ledger().left(table.path, f"{small.sum():,} penalties below 10", "TAPLite only bans")
        penalty, how = (
            np.where(penalty >= _TAPLITE_BAN, np.inf, 0.0),
            "where 10 or more bans, as in TAPLite",
        )
    elif is_movements:
        penalty, how = np.where(np.isnan(penalty), 0.0, penalty) / 60, "from seconds to minutes"
    table.record("turn_penalty", "penalty", "banned", how=how)
    return np.where(table.flags("banned") == 1, np.inf, penalty).tolist()


def _unlisted(
    junctions: Junctions, listed: set[Turn], path: object, choice: str | None
) -> list[Turn]:
    """GMNS lists a junction's movements, so where all its links are shown, no other is made."""
    complete, partial = list[Turn](), list[Turn]()
    for node in dict.fromkeys(junctions.head[first] for first, _ in sorted(listed)):
        turns = junctions.at(node)
        onward, own = (
            [t for t in turns if not junctions.is_u_turn(t)],
            [t for t in turns if t in listed],
        )
        whole = all({t[side] for t in onward} <= {t[side] for t in own} for side in (0, 1))
        (complete if whole else partial).extend(turn for turn in turns if turn not in listed)
    if choice is not None:
        return complete + partial if choice == "banned" else []
    if count := sum(not junctions.is_u_turn(turn) for turn in complete):
        warn(
            f"{path} leaves out {count:,} turn(s) at junctions whose links it all lists, so "
            "they are "
            "banned. To allow them, pass unlisted_turns='free'."
        )
    if partial:
        ledger().took(
            "turns", f"{len(partial):,} more at junctions that are listed in part are free"
        )
    return complete


def read_turns(
    source: Source, links: Links, options: Options, is_taplite: bool, is_ours: bool
) -> Turns:
    junctions = Junctions(links.tail, links.head, links.ids)
    table, found = open_turns(source, junctions, ALIASES | _FIGURES, options, _HARMLESS)
    is_movements = "from_link" in table and plain_name(table.title("from_link")) == "iblinkid"
    is_taplite = is_taplite and is_movements and "type" not in map(plain_name, table.header)
    if is_movements and not is_ours and not np.isnan(table.numbers("turn_capacity")).all():
        remedy = "a turn is delayed by its flow only in a file with from_link and to_link"
        ledger().left(source, "capacity", remedy)
        table.pass_over("turn_capacity")
    given = {name: table.numbers(name) for name in _FIGURES}
    figures = [np.where(np.isnan(own), TURN_COLUMNS[name], own) for name, own in given.items()]
    penalties, uses = _penalties(table, is_movements, is_taplite), table.cells("turn_uses")
    result, places = Turns(source), dict[Turn, int]()
    ledger().took("turns", f"{source}: {len(table):,} rows")
    for row, turns in enumerate(found):
        for turn in turns:
            if is_movements and turn in places:  # each lane may have a row of its own
                first, second, penalty, *rest = result.rows[places[turn]]
                result.rows[places[turn]] = (first, second, min(penalty, penalties[row]), *rest)
                both = result.uses[places[turn]], uses_of(uses[row])
                result.uses[places[turn]] = both[0] | both[1] if all(both) else frozenset()
                continue
            places[turn] = len(result.rows)
            own = (penalties[row], *(values[row] for values in figures))
            result.rows.append((links.ids[turn[0]], links.ids[turn[1]], *own))
            result.lines.append(int(table.lines[row]))
            result.uses.append(uses_of(uses[row]))
    if options.unlisted_turns or (is_movements and not is_taplite and not is_ours):
        ban(result, links, _unlisted(junctions, set(places), source, options.unlisted_turns))
    return result


def ban(turns: Turns, links: Links, banned: list[Turn]) -> None:
    """Add bans, unless those turns are listed."""
    listed = {row[:2] for row in turns.rows}
    for first, second in banned:
        if (links.ids[first], links.ids[second]) not in listed:
            turns.rows.append((links.ids[first], links.ids[second], math.inf))
            turns.lines.append(0)
            turns.uses.append(frozenset())


def ban_flagged_u_turns(turns: Turns, links: Links) -> None:
    if links.no_u_turn:
        junctions = Junctions(links.tail, links.head, links.ids)
        onward = ((p, q) for p in links.no_u_turn for q in junctions.out_of[str(links.head[p])])
        ban(turns, links, list(filter(junctions.is_u_turn, onward)))
        ledger().took("turns", f"{links.path}: no U-turn after {len(links.no_u_turn):,} links")
