"""Signal programs: <tlLogic> in and out."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree as ET

from ...errors import InputError
from ...network.streets import Phase, Program
from ...storage import replacing
from ..text import PathLike
from .files import describe, number

ACTUATED = "is actuated"
_PROGRAM_ID = "torch_botec"


def _phase(path: Path, logic: ET.Element, element: ET.Element) -> Phase:
    duration, state = number(path, element, "duration"), element.get("state", "")
    if duration <= 0 or not state or set(state) - set("GgrysuoOY"):
        raise InputError(
            f"{describe(path, logic)} has a phase of {duration:g} s with state {state!r}. "
            "Give it a positive duration, and SUMO's letters."
        )
    least = number(path, element, "minDur") if "minDur" in element.attrib else None
    return Phase(duration, state, least, element.get("name"))


def read_programs(roots: Mapping[Path, ET.Element]) -> tuple[dict[str, Program], dict[str, str]]:
    """Each signal's program, which is the last one loaded, and why some are not fixed."""
    programs, odd = dict[str, Program](), dict[str, str]()
    for path, root in roots.items():
        for logic in root.iter("tlLogic"):
            name, phases = logic.get("id", ""), logic.findall("phase")
            offset = 0.0 if logic.get("offset") == "begin" else number(path, logic, "offset", 0.0)
            if not phases:  # only its offset is changed
                if name in programs:
                    programs[name] = programs[name]._replace(offset=offset)
                continue
            programs[name] = Program(
                name, offset, tuple(_phase(path, logic, own) for own in phases)
            )
            if len({len(own.state) for own in programs[name].phases}) > 1:
                raise InputError(f"{describe(path, logic)} has states of different lengths.")
            odd.pop(name, None)
            if (kind := logic.get("type", "static")) not in ("static", "actuated", "delay_based"):
                odd[name] = f"is of type {kind}"
            elif any(own.get("next") for own in phases):
                odd[name] = "jumps between phases"
            elif kind != "static":
                odd[name] = ACTUATED
        for switch in root.iter("wautJunction"):
            odd[switch.get("junctionID", "")] = "switches programs by the time of day"
    return programs, odd


def write_programs(programs: Iterable[Program], path: PathLike, name: str = _PROGRAM_ID) -> None:
    """Write an additional file. SUMO runs its programs if it is the last one loaded."""
    root = ET.Element("additional")
    for program in programs:
        logic = ET.SubElement(
            root,
            "tlLogic",
            id=program.id,
            type="static",
            programID=name,
            offset=f"{program.offset:.10g}",
        )
        for phase in program.phases:
            element = ET.SubElement(
                logic, "phase", duration=f"{phase.duration:.10g}", state=phase.state
            )
            if phase.least is not None:
                element.set("minDur", f"{phase.least:.10g}")
            if phase.name is not None:
                element.set("name", phase.name)
    ET.indent(root)
    with replacing(path) as draft:
        ET.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
