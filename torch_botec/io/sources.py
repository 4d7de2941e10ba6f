"""From what the caller names to its tables: files, folders, archives, workbooks and frames."""

from __future__ import annotations

import os
import re
import tempfile
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError, listing
from . import aequilibrae, frames, geo
from .ledger import ledger
from .text import Source, check_bytes, fault, read_bytes

_TABLE = r"(\.(tntp|txt|dat|csv|tsv|xlsx|xlsm|zip))?"
_SHAPES = r"(\.(tntp|txt|dat|csv|tsv|xlsx|xlsm|zip|gpkg|shp|geojson))?"
_GMNS = "config settings movement link_tod time_set_definitions use_definition use_group geometry"
# The names that mark a role, the surest first.
_ROLES = {
    "links": (
        rf"(link|edge)s?{_TABLE}",
        rf"(link|edge)s?{_SHAPES}",
        r".*_net\.tntp",
        rf"(.*[_. -])?(net|network|links?|edges)(?!_(tod|performance))([_. -].*?)?{_SHAPES}",
    ),
    "demand": (
        rf"demand{_TABLE}",
        r".*_trips\.tntp",  # before a copy in another format
        r"demand\.omx",
        rf"(.*[_. -])?(trips|demand|od(?!_(costs|performance)))([_. -].*?)?({_TABLE}|\.omx)",
    ),
    "nodes": (rf"nodes?{_SHAPES}", rf".*[_. -]nodes?{_SHAPES}", rf".*[_.-]nodes?[_.-].*?{_SHAPES}"),
    "zones": (rf"zones?{_TABLE}",),
    "turns": (rf"turns?{_TABLE}", rf"(.*[_. -])?turns?([_. -].*?)?{_TABLE}"),
    "classes": (rf"classes{_TABLE}",),
    "mode_type": (r"mode_type(\.csv)?",),
    **{name: (rf"{name}(\.csv)?",) for name in _GMNS.split()},
}
_DATA = re.compile(r"[^.]*|.*\.(tntp|txt|dat|csv|tsv|xlsx|xlsm|omx|gpkg|shp|geojson)")


class Folder(NamedTuple):
    """`named` is the one of its `sources` that the caller named, if they named no whole folder."""

    label: str
    sources: list[Source]
    named: Source | None = None

    def matches(self, role: str, prefix: str = "") -> list[Source]:
        """The sources whose names mark them best for a role."""
        own = [s for s in self.sources if s.name.startswith(prefix) and _DATA.fullmatch(s.name)]
        for pattern in _ROLES[role]:
            if found := [source for source in own if re.fullmatch(pattern, source.name)]:
                return found
        return []

    def find(self, role: str, prefix: str = "") -> Source | None:
        """The one source of a role. Several are left to be reported."""
        found = self.matches(role, prefix)
        return found[0] if len(found) == 1 else None

    def only(self, role: str, remedy: str) -> Source | None:
        """The one source of a role. Several are refused."""
        if len(found := self.matches(role)) > 1:
            names = listing((source.name for source in found), len(found))
            raise fault(self.label, None, f"any of {names} could hold the {role}. {remedy}")
        return found[0] if found else None

    def by_name(self, name: str) -> Source | None:
        """A file that another one names, perhaps by a path from here."""
        wanted = name.replace("\\", "/").casefold().removesuffix(".gz")
        for source in self.sources:
            if source.name == wanted:
                return source
        homes = [source.path.parent for source in self.sources if source.path]
        path = (homes[0] if homes else Path()) / name.replace("\\", "/")
        return Source.of(path) if path.is_file() else None


def is_data(source: Source) -> bool:
    return bool(_DATA.fullmatch(source.name))


def _files(path: Path, label: str) -> list[Source]:
    try:
        found = sorted(p for p in path.iterdir() if p.is_file() and p.name[0] not in ".~")
    except OSError:
        return []
    return [
        Source.of(file, file.name if label == "." else os.path.join(label, file.name))
        for file in found
    ]


def _scratch() -> Path:
    return Path(ledger().resources.enter_context(tempfile.TemporaryDirectory()))


def _unzipped(source: Source, archive: zipfile.ZipFile) -> list[Source]:
    members = [m for m in archive.infolist() if not m.filename.startswith("__MACOSX")]
    check_bytes(source, sum(member.file_size for member in members))
    home = _scratch()
    archive.extractall(home, members)
    while (
        len(inside := [p for p in home.iterdir() if p.name[0] != "."]) == 1 and inside[0].is_dir()
    ):
        home = inside[0]
    return _in_directory(home, source.label)


def _in_directory(path: Path, label: str) -> list[Source]:
    database = path / aequilibrae.DATABASE
    if not database.is_file():
        return _files(path, label)
    tables = aequilibrae.tables(Source.of(database, os.path.join(label, database.name)))
    return tables + _files(path / "matrices", os.path.join(label, "matrices"))


def _inside(source: Source) -> list[Source] | None:
    """The tables of a file that can hold several. None for any other."""
    if source.path is None:
        return None
    if source.head(4) == b"PK\x03\x04":
        try:
            with zipfile.ZipFile(source.path) as archive:
                is_workbook = "xl/workbook.xml" in archive.namelist()
                if is_workbook:
                    check_bytes(source, sum(member.file_size for member in archive.infolist()))
                return frames.sheets(source) if is_workbook else _unzipped(source, archive)
        except (zipfile.BadZipFile, RuntimeError, NotImplementedError, EOFError) as error:
            raise fault(source, None, f"is truncated, damaged or locked: {error}") from None
    if source.name.endswith((".gpkg", ".shp", ".geojson", ".json")):
        return geo.layers(source)
    if source.name.endswith(".graphml"):
        return frames.graphml(source)
    if source.name.endswith(".sqlite"):
        matrices = _files(source.path.parent / "matrices", str(source.path.parent / "matrices"))
        return aequilibrae.tables(source) + matrices
    return None


def opened(given: Any, role: str) -> Folder:
    """What the caller gave for a role, with whatever lies beside it."""
    if hasattr(given, "to_csv"):
        source = frames.frame(given, role)
        return Folder(source.label, [source], source)
    if hasattr(given, "edges") and hasattr(given, "nodes"):
        return Folder("the graph", frames.graph(given, "the graph"))
    if not isinstance(given, str | os.PathLike | Source):
        raise InputError(f"The {role} must be a path or a data frame, not {type(given).__name__}.")
    source = Source.of(given)
    if (path := source.path) is None:
        return Folder(source.label, [source], source)
    if path.is_dir():
        return Folder(source.label, _in_directory(path, source.label))
    if not path.exists() and path.parent.is_file():  # a sheet, a layer or a member, as in a.xlsx/AM
        whole = opened(path.parent, role)
        if (named := whole.by_name(path.name)) is None:
            names = listing((own.name for own in whole.sources), len(whole.sources))
            raise fault(path.parent, None, f"has nothing named {path.name}. It has {names}.")
        return whole._replace(named=named)
    if source.name.endswith(".omx") and source.head(2) == b"\x1f\x8b":
        (unpacked := _scratch() / source.name).write_bytes(read_bytes(source))
        source = source._replace(path=unpacked)
    inside = _inside(source)
    tables = [own for own in inside or () if is_data(own)]
    if inside is not None and len(tables) != 1:
        return Folder(source.label, inside)
    if tables:
        source = single(tables[0], role)._replace(name=source.name)
        source = source._replace(name=tables[0].name) if tables[0].path else source
    beside = _files(path.parent, os.path.dirname(str(Source.of(given))) or ".")
    return Folder(str(path.parent), [s for s in beside if s.path != path] + [source], source)


def single(given: Any, role: str) -> Source:
    """The one table that the caller means for a role."""
    folder = opened(given, role)
    if folder.named is not None:
        return folder.named
    remedy = f"Name one after it, as in {os.path.join(folder.label, 'NAME')}."
    found = folder.only(role, remedy) if role in _ROLES else None
    if found is None:
        names = listing((own.name for own in folder.sources), len(folder.sources)) or "nothing"
        raise fault(folder.label, None, f"has {names}, and none is named as the {role}. {remedy}")
    return single(found, role)
