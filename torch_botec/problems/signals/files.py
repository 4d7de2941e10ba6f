"""Signal files, in YAML. Values are read as text, so an id like 007 or `no` stays what it is."""

from __future__ import annotations

import math
from itertools import combinations
from typing import Any

from ...errors import InputError
from ...io.text import Numbers, PathLike, as_id, fault, read_text
from ...storage import FORMATS, check_version, replacing
from .junctions import Junction, Movement, SignalGroup, Signals

_CLEARANCE = 5.0


class _Reader:
    """Reads YAML nodes, which know their lines."""

    def __init__(self, path: PathLike) -> None:
        self.path = path

    def error(self, node: Any, message: str) -> InputError:
        return fault(self.path, node.start_mark.line + 1, message)

    def content(self, node: Any, kind: str, what: str) -> Any:
        if node.id != kind and (node.value != "" or kind == "scalar"):
            form = {"scalar": "one value", "sequence": "a list", "mapping": "`key: value` pairs"}
            raise self.error(node, f"{what} must be {form[kind]}.")
        return node.value

    def entries(self, node: Any, what: str) -> dict[str, Any]:
        found = {}
        for key, value in self.content(node, "mapping", what):
            if self.content(key, "scalar", "a key") in found:
                raise self.error(key, f"{key.value!r} is given twice. Keep one.")
            found[key.value] = value
        return found

    def fields(self, node: Any, what: str, needed: str, optional: str) -> dict[str, Any]:
        found = {key.casefold(): value for key, value in self.entries(node, what).items()}
        known = [*needed.split(), *optional.split()]
        if unknown := [key for key in found if key not in known]:
            key = unknown[0]
            raise self.error(found[key], f"{what} has no key {key!r}. Use {', '.join(known)}.")
        if missing := [key for key in needed.split() if key not in found]:
            key = missing[0]
            raise self.error(node, f"{what} needs the key {key!r}. Add it.")
        return found

    def number(self, node: Any, what: str, default: float = math.nan) -> float:
        if node is None:
            return default
        text = self.content(node, "scalar", what)
        try:
            value = Numbers()(text)
        except ValueError as cause:
            raise self.error(node, f"{what} is {cause}. Correct it.") from None
        if not 0 <= value < math.inf:
            raise self.error(node, f"{what} is {text!r}. It must be a number, 0 or more.")
        return value

    def id(self, node: Any, text: str) -> Any:
        try:
            return as_id(text)
        except ValueError as cause:
            raise self.error(node, f"an id is {cause}. Correct it.") from None

    def group(self, name: str, node: Any, min_green: float) -> SignalGroup:
        fields = self.fields(node, f"group {name}", "", "links min_green movements start green")
        links = self.entries(fields["links"], "links") if "links" in fields else {}
        flows = {self.id(v, k): self.number(v, "a saturation flow") for k, v in links.items()}
        listed = (
            self.content(fields["movements"], "sequence", "movements")
            if "movements" in fields
            else ()
        )
        today = {key: self.number(fields[key], key) for key in ("start", "green") if key in fields}
        least = self.number(fields.get("min_green"), "min_green", min_green)
        return SignalGroup(name, flows, least, tuple(map(self.movement, listed)), **today)

    def names(self, node: Any, what: str) -> list[str]:
        """One name, or a list of them."""
        cells = [node] if node.id == "scalar" else self.content(node, "sequence", what)
        return [self.content(cell, "scalar", what) for cell in cells]

    def movement(self, node: Any) -> Movement:
        fields = self.fields(node, "a movement", "from to saturation", "gives_way")
        return Movement(
            self.id(node, self.content(fields["from"], "scalar", "from")),
            tuple(self.id(node, name) for name in self.names(fields["to"], "to")),
            self.number(fields["saturation"], "a saturation flow"),
            tuple(self.names(fields["gives_way"], "gives_way") if "gives_way" in fields else ()),
        )

    def junction(self, node: Any, min_green: float, clearance: float) -> Junction:
        fields = self.fields(node, "a junction", "node groups", "conflicts clearance min_green")
        min_green = self.number(fields.get("min_green"), "min_green", min_green)
        clearance = self.number(fields.get("clearance"), "clearance", clearance)
        groups = self.entries(fields["groups"], "groups")
        clearances = dict.fromkeys(combinations(groups, 2), clearance)
        if "conflicts" in fields:
            clearances = {}
            for conflict in self.content(fields["conflicts"], "sequence", "conflicts"):
                cells = self.content(conflict, "sequence", "a conflict")
                if len(cells) not in (2, 3):
                    raise self.error(
                        conflict, "write a conflict as [from, to] or [from, to, seconds]."
                    )
                first, second = (self.content(cell, "scalar", "a name") for cell in cells[:2])
                if (first, second) in clearances:
                    raise self.error(conflict, f"[{first}, {second}] is given twice. Keep one.")
                clearances[first, second] = self.number((*cells, None)[2], "a clearance", clearance)
        return Junction(
            self.id(node, self.content(fields["node"], "scalar", "node")),
            [self.group(name, group, min_green) for name, group in groups.items()],
            clearances,
            f"{self.path}, line {node.start_mark.line + 1}",
        )


def read_signals(path: PathLike) -> Signals:
    """Read junctions from a YAML file; docs/signals.md has the format."""
    import yaml

    try:
        top = yaml.compose(read_text(path).expandtabs(4), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise fault(path, mark and mark.line + 1, f"is not valid YAML: {cause}.") from None
    if top is None:
        raise fault(path, None, "is empty.")
    read = _Reader(path)
    version = read.entries(top, "the file").get("format_version")
    check_version("signals", int(read.number(version, "format_version", 1)), path)
    optional = "flow_unit cycle min_green clearance existing_cycle format_version"
    fields = read.fields(top, "the file", "seconds_per_time_unit junctions", optional)
    cycle = Signals.cycle
    if given := fields.get("cycle"):
        ends = [given] * 2 if given.id == "scalar" else read.content(given, "sequence", "cycle")
        if len(ends) != 2:
            raise read.error(given, "write cycle as one number, or as [shortest, longest].")
        cycle = read.number(ends[0], "cycle"), read.number(ends[1], "cycle")
    min_green = read.number(fields.get("min_green"), "min_green", SignalGroup.min_green)
    clearance = read.number(fields.get("clearance"), "clearance", _CLEARANCE)
    junctions = read.content(fields["junctions"], "sequence", "junctions")
    return Signals(
        [read.junction(junction, min_green, clearance) for junction in junctions],
        read.number(fields["seconds_per_time_unit"], "seconds_per_time_unit"),
        read.number(fields.get("flow_unit"), "flow_unit", 1.0),
        cycle,
        read.number(fields["existing_cycle"], "existing_cycle")
        if "existing_cycle" in fields
        else None,
    )


def write_signals(signals: Signals, path: PathLike) -> None:
    """Write a file that `read_signals` reads, such as generated junctions to edit."""
    import yaml

    def group(own: SignalGroup) -> dict[str, Any]:
        links = {link: float(flow) for link, flow in own.links.items()}
        found: dict[str, Any] = {"links": links, "min_green": float(own.min_green)}
        if own.movements:
            found["movements"] = [
                {
                    "from": m.link,
                    "to": list(m.to),
                    "saturation": float(m.saturation),
                    "gives_way": list(m.gives_way),
                }
                for m in own.movements
            ]
        return found | {
            k: float(v) for k, v in (("start", own.start), ("green", own.green)) if v is not None
        }

    groups = [own for junction in signals.junctions for own in junction.groups]
    today = (
        {} if signals.existing_cycle is None else {"existing_cycle": float(signals.existing_cycle)}
    )
    content = {
        # Earlier releases can go on reading a file that needs nothing new.
        "format_version": FORMATS["signals"]
        if today or any(own.movements for own in groups)
        else 1,
        **today,
        "seconds_per_time_unit": float(signals.seconds_per_time_unit),
        "flow_unit": float(signals.flow_unit),
        "cycle": [float(end) for end in signals.cycle],
        "junctions": [
            {
                "node": junction.node,
                "groups": {own.name: group(own) for own in junction.groups},
                "conflicts": [[*pair, float(gap)] for pair, gap in junction.clearances.items()],
            }
            for junction in signals.junctions
        ],
    }
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
