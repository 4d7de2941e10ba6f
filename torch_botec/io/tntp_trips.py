"""TNTP trips: `Origin` and a zone, and then `destination : trips;` for each of its pairs."""

from __future__ import annotations

import re
from collections.abc import Hashable
from decimal import Decimal, InvalidOperation

import numpy as np

from ..errors import warn
from .ledger import ledger
from .records import Options, Trips
from .text import Numbers, Source, as_id, fault
from .tntp import File, header, holds_trips

_ORIGIN = re.compile(r"\s*origin\s*:?\s*([^\s:;]+)[\s:;]*", re.IGNORECASE)
_ENTRY = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]*)(?![^\s;])(?!\s*:)[\s;]*")
_ZONE = rb"[1-9]\d{0,8}+"
_PLAIN = re.compile(
    rb"(?:\s*+Origin[ \t]++%b\s(?:\s*+%b[ \t]*+:[ \t]*+[\d.eE+-]++[ \t]*+;)*+)*+\s*+"
    % (_ZONE, _ZONE)
)


def _check_total(file: File, result: Trips, total: float, multiplier: float) -> None:
    line, text = file.tag("totalodflow")
    declared = file.value(
        line,
        "<TOTAL OD FLOW>",
        text,
        Numbers([text] if file.number.mark == "," else ["0.5", text], ";"),
    )
    try:  # the header may be rounded to its last digit
        rounding = 10.0 ** int(Decimal(text.replace(",", ".")).as_tuple().exponent) / 2
    except (InvalidOperation, ValueError):
        rounding = 0.0
    if not min(abs(declared - own * total) for own in (1, multiplier)) > rounding + 1e-9 * total:
        return
    figures = f"{total:,.10g} trips, and its header says {declared:,.10g}"
    last, row = file.body[-1] if file.body else (None, "")
    unfinished = ";" not in row.rpartition(":")[2] and any(";" in r for _, r in file.body)
    if total < declared and (not row or unfinished or result.looks_cut()):
        message = (
            f"the file ends after {figures}. It is truncated; if not, correct <TOTAL OD FLOW>."
        )
        raise fault(file.path, last, message)
    warn(f"{file.path} has {figures}. The trips are read as they stand.")


def _all_at_once(file: File) -> Trips | None:
    """The usual spelling, in which every two numbers are an origin or an entry; else None."""
    data = "\n".join([row for _, row in file.body] + [""]).encode()
    if not file.body or file.number.mark == "," or not _PLAIN.fullmatch(data):
        return None
    words = data.replace(b"Origin", b"0").translate(bytes.maketrans(b":;", b"  "))
    try:
        zone, value = np.loadtxt([words.replace(b"\n", b" ")], ndmin=1).reshape(-1, 2).T
    except ValueError:
        return None
    entry, letters = zone > 0, np.frombuffer(data, np.uint8)
    origin = value[~entry][np.cumsum(~entry)[entry] - 1]
    row = np.searchsorted(np.flatnonzero(letters == ord("\n")), np.flatnonzero(letters == ord(":")))
    lines, used = np.array([line for line, _ in file.body], np.int64)[row], value[entry] != 0
    zones, ends = np.unique(
        np.append(origin[used], zone[entry][used]).astype(np.int64), return_inverse=True
    )
    origins, destinations = np.split(ends, 2)
    return Trips(file.path, lines[used], zones.tolist(), origins, destinations, value[entry][used])


def _entry_by_entry(file: File) -> Trips:
    path = file.path
    origin, ids = None, dict[str, Hashable]()
    lines, origins, destinations, trips = [], [], [], []
    for line, row in file.body:
        at = 0
        if heading := _ORIGIN.match(row):
            origin, at = file.value(line, "the origin", heading[1], as_id), heading.end()
        while at < len(row):
            entry = _ENTRY.match(row, at)
            if entry is None or origin is None or not entry[2]:
                cut = " The file is truncated." if line == file.body[-1][0] else ""
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                raise fault(
                    path, line, f"expected {wanted}, and found {row[at:].strip()[:40]!r}.{cut}"
                )
            at, value = entry.end(), file.value(line, "a number of trips", entry[2], file.number)
            if value != 0:
                if entry[1] not in ids:
                    ids[entry[1]] = file.value(line, "a destination", entry[1], as_id)
                lines.append(line)
                origins.append(origin)
                destinations.append(ids[entry[1]])
                trips.append(value)
    return Trips.of(path, np.array(lines, np.int64), origins, destinations, np.array(trips))


def read_trips(path: Source, text: str, options: Options) -> Trips:
    file = File(path, text, options.decimal)
    if not holds_trips(text) and ("numberoflinks" in file.meta or header(file, {})):
        raise fault(path, None, "holds links, not trips. Are the network and the demand swapped?")
    result, multiplier = (
        _all_at_once(file) or _entry_by_entry(file),
        file.amount("demandmultiplier"),
    )
    if (result.trips >= 0).all():  # else the bad value is the thing to report
        _check_total(file, result, result.trips.sum(), multiplier or 1.0)
    ledger().took("demand", str(path) + ("" if multiplier is None else f", times {multiplier:g}"))
    result.trips, result.factors = (
        result.trips * (1.0 if multiplier is None else multiplier),
        file.factors(),
    )
    return result
