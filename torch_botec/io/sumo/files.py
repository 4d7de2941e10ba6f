"""SUMO's XML files, and the configuration that names them."""

from __future__ import annotations

import gzip
import math
import os
import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree as ET

from ...errors import InputError
from ..text import PathLike, fault

_MOST_BYTES = 2**30
_SYNONYMS = {
    "net-file": ("n", "net"),
    "route-files": ("r", "routes"),
    "additional-files": ("a", "additional"),
    "begin": ("b",),
    "end": ("e",),
    "scale": (),
}


def is_scenario(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and os.fspath(path).casefold().endswith(".sumocfg")


def parsed(path: Path) -> ET.Element:
    try:
        with open(path, "rb") as file:
            zipped = file.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else open(path, "rb") as content:
            data = content.read(_MOST_BYTES + 1)
    except (OSError, EOFError) as error:
        raise fault(
            path, None, f"cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from None
    if len(data) > _MOST_BYTES:
        raise fault(
            path, None, "has over 1 GB of XML. Cut the scenario down to the area's signals."
        )
    try:
        return ET.fromstring(data.removeprefix(b"\xef\xbb\xbf").lstrip())
    except ET.ParseError as error:
        raise fault(path, error.position[0], f"is not valid XML: {error}.") from None


def describe(path: Path, element: ET.Element) -> str:
    name = element.get("id")
    return f"{path}: <{element.tag}{'' if name is None else f' id={name!r}'}>"


def number(path: Path, element: ET.Element, key: str, default: float | None = None) -> float:
    """An attribute as a number. A time may also be written as [days:]hours:minutes:seconds."""
    text = element.get(key)
    if text is None and default is not None:
        return default
    try:
        parts = [float(part) for part in (text or "").split(":")]
        value = sum(
            part * unit for part, unit in zip(reversed(parts), (1, 60, 3600, 86400), strict=False)
        )
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{describe(path, element)} has {key}={text!r}. It must be a number.")
    return value


class Configuration(NamedTuple):
    path: Path
    net: Path
    routes: list[Path]
    additional: list[Path]
    begin: float
    end: float
    scale: float


def read_configuration(path: PathLike) -> Configuration:
    path = Path(path).expanduser()
    elements = {own.tag: own for own in parsed(path).iter() if own.get("value")}
    given = {
        name: elements[tag]
        for name, others in _SYNONYMS.items()
        for tag in (*others, name)
        if tag in elements
    }

    def files(name: str) -> list[Path]:
        names = re.split("[,;]", given[name].attrib["value"]) if name in given else []
        return [path.parent / own.strip().replace("\\", "/") for own in names if own.strip()]

    def value(name: str, default: float) -> float:
        return number(path, given[name], "value") if name in given else default

    if len(files("net-file")) != 1:
        raise fault(path, None, "must name one network, as <net-file value=.../>.")
    begin, end = value("begin", 0.0), value("end", -1.0)
    lists = files("route-files"), files("additional-files")
    return Configuration(
        path, files("net-file")[0], *lists, begin, math.inf if end < 0 else end, value("scale", 1.0)
    )
