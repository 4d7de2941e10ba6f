"""Projects from a table with a row for each change, or from a TNTP file with new links."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from typing import Any

from ...errors import InputError
from ...io import tntp
from ...io.ledger import accounting
from ...io.sources import single
from ...io.table import Table
from ...io.text import as_id, plain_name, read_text
from ...network.network import Network
from .project import NewLink, Project

_ALIASES = {
    "project": "projectid scheme schemeid",
    "price": "cost investment",
    "change": "action kind",
    "link": "linkid",
    "tail": "from fromnode fromnodeid initnode anode",
    "head": "to tonode tonodeid termnode bnode",
    "capacity": "addedcapacity",
    "free_flow_time": "time fftime",
    "b": "alpha",
    "power": "beta",
    "length": "",
    "excludes": "exclude",
    "requires": "require needs",
}
_FIGURES = ("capacity", "free_flow_time", "b", "power", "length")
_TAKES = {"new": _FIGURES, "change": _FIGURES[:2], "open": (), "close": ()}


class _Rows:
    def __init__(self, network: Network, table: Table) -> None:
        self.network, self.table = network, table
        self.ids = {name: table.ids(name, optional=True) for name in ("link", "tail", "head")}
        self.figures = {name: table.numbers(name).tolist() for name in ("price", *_FIGURES)}
        self.words = {name: table.cells(name) for name in ("change", "excludes", "requires")}

    def _link(self, row: int) -> Hashable:
        link, tail, head = (self.ids[name][row] for name in ("link", "tail", "head"))
        network = self.network
        if link is None:
            ends = zip(network.link_ids, network.tail, network.head, strict=True)
            found = [own for own, a, b in ends if (str(a), str(b)) == (str(tail), str(head))]
            if len(found) != 1:
                raise self.table.error(
                    row,
                    f"{len(found)} links run from {tail} to {head}. Give the link's id, or "
                    "change=new.",
                )
            return found[0]
        try:
            index = network.link_index(link)
        except InputError as error:
            raise self.table.error(row, f"{error} For a new link, write change=new.") from None
        if any(
            given is not None and str(given) != str(own[index])
            for given, own in ((tail, network.tail), (head, network.head))
        ):
            raise self.table.error(
                row, f"{network.describe_link(index)} has other ends than this row."
            )
        return network.link_ids[index]

    def add(self, row: int, own: dict[str, Any]) -> None:
        """Enter a row into its project's arguments."""
        table, price = self.table, self.figures["price"][row]
        if not math.isnan(price) and own.setdefault("price", price) != price:
            raise table.error(
                row, f"project {own['id']} has two prices. Give its whole price once."
            )
        for name in ("excludes", "requires"):
            own[name] += [
                as_id(text.strip())
                for text in re.split("[;|,]", self.words[name][row])
                if text.strip()
            ]
        given = {k: self.figures[k][row] for k in _FIGURES if not math.isnan(self.figures[k][row])}
        word = plain_name(self.words["change"][row])
        if not (word or given or any(ids[row] is not None for ids in self.ids.values())):
            return
        if (change := word or "change") not in _TAKES:
            raise table.error(row, f"change is {word!r}. It must be new, change, open or close.")
        if unused := [name for name in given if name not in _TAKES[change]]:
            raise table.error(
                row, f"{unused[0]} has no effect where change is {change}. Remove it."
            )
        if change == "new":
            link, tail, head = (self.ids[name][row] for name in ("link", "tail", "head"))
            if tail is None or head is None or not given.keys() >= {"capacity", "free_flow_time"}:
                raise table.error(row, "a new link needs tail, head, capacity and free_flow_time.")
            own["new_links"].append(NewLink(tail, head, **given, id=link))
        elif change != "change":
            own[f"{change}s"].append(self._link(row))
        elif not given:
            raise table.error(
                row, "the row changes nothing. Give capacity or free_flow_time, or a change."
            )
        for name, value in given.items() if change == "change" else ():
            if (link := self._link(row)) in own[name]:
                raise table.error(row, f"project {own['id']} changes {name} of link {link} twice.")
            own[name][link] = value


@accounting()
def read_projects(network: Network, path: Any) -> list[Project]:
    """Read the projects for a network; docs/projects.md has the formats."""
    source = single(path, "projects")
    text = read_text(source)
    if tntp.is_tntp(source, text):
        priced = tntp.read_new_links(source, text)
        return [
            Project(link, price, opens=(link,), source=str(source))
            for link, price in priced.items()
        ]
    table = Table(source, _ALIASES, ["project", "price"], text=text, limit="links")
    rows, found = _Rows(network, table), dict[Hashable, dict[str, Any]]()
    for row, name in enumerate(table.ids("project")):
        if name not in found:
            found[name] = {
                "id": name,
                "source": f"{source}, line {table.lines[row]}",
                "capacity": {},
                "free_flow_time": {},
            }
            found[name] |= {
                key: [] for key in ("new_links", "opens", "closes", "excludes", "requires")
            }
        rows.add(row, found[name])
    if not found:
        raise table.error(None, "there are no projects.")
    for name, own in found.items():
        if "price" not in own:
            raise InputError(f"{own['source']}: project {name} has no price. Give it one.")
    return [Project(**own) for own in found.values()]
