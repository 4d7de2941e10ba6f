"""The network, its route flows and a plan as input files for the SUMO simulator."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Hashable
from itertools import product
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree import ElementTree as ET

from ...errors import InputError
from ...storage import replacing
from .control import SignalControl
from .layout import Plan
from .spillback import LANE_FLOW, SPEED

_AMBER = 3
_SHORTEST = 15.0  # metres: a connector must hold a vehicle


def _id(value: Hashable) -> str:
    """SUMO forbids spaces and much punctuation in an id, and wants no colon first."""
    return quote(str(value), safe="")


def _add(parent: ET.Element, tag: str, **attributes: Any) -> ET.Element:
    return ET.SubElement(parent, tag, {k.rstrip("_"): str(v) for k, v in attributes.items()})


def _configuration(**options: Any) -> ET.Element:
    root = ET.Element("configuration")
    for name, value in options.items():
        _add(root, name.replace("__", ".").replace("_", "-"), value=value)
    return root


def _streets(control: SignalControl, lanes: list[int]) -> dict[str, ET.Element]:
    network, nodes, edges = control.network, ET.Element("nodes"), ET.Element("edges")
    spots = network.coordinates
    if missing := [node for node in network.node_ids if node not in spots]:
        raise InputError(f"SUMO needs coordinates, and node {missing[0]} has none. Add them.")
    seconds = (network.free_flow_time * control.signals.seconds_per_time_unit).tolist()
    streets = [link for link, time in enumerate(seconds) if 0 < time < math.inf]
    drawn = sum(math.dist(spots[network.tail[k]], spots[network.head[k]]) for k in streets)
    zoom = SPEED * sum(seconds[link] for link in streets) / drawn if drawn else 1.0
    lights = {str(junction.node) for junction in control.signals.junctions}
    for node in network.node_ids:
        kind = "traffic_light_unregulated" if str(node) in lights else "unregulated"
        x, y = (f"{zoom * v:.2f}" for v in spots[node])
        _add(nodes, "node", id=_id(node), name=node, x=x, y=y, type=kind)
    for link, name in enumerate(network.link_ids):
        if seconds[link] < math.inf:
            ends = {"from_": _id(network.tail[link]), "to": _id(network.head[link])}
            length = f"{max(SPEED * seconds[link], _SHORTEST):.2f}"
            size = {"numLanes": lanes[link], "speed": f"{SPEED:.3f}", "length": length}
            _add(edges, "edge", id=_id(name), name=name, **ends, **size)
    return {"nod": nodes, "edg": edges}


def _light(plan: Plan, group: int, second: int) -> str:
    since, green = (second - int(plan.start[group])) % int(plan.cycle), int(plan.green[group])
    if since < green:
        return "G"
    return "y" if since < green + _AMBER else "r"


def _phases(plan: Plan, groups: list[int]) -> list[tuple[int, str]]:
    """Durations and states; the last signal is for approaches that are never stopped."""
    cycle, phases = int(plan.cycle), list[tuple[int, str]]()
    for second in range(cycle):
        state = "".join(_light(plan, group, second) for group in groups) + "G"
        before = phases.pop()[0] if phases and phases[-1][1] == state else 0
        phases.append((before + 1, state))
    return phases


def _turns(control: SignalControl, plan: Plan, lanes: list[int]) -> dict[str, ET.Element]:
    network, layout = control.network, control.layout
    connections, lights = ET.Element("connections"), ET.Element("tlLogics")
    signal: dict[int, int] = {}
    unsignalled: dict[str, int] = {}
    for number, junction in enumerate(control.signals.junctions):
        own = (layout.junction[layout.group] == number).nonzero()[0]
        signal |= {link: place for place, link in enumerate(layout.link[own].tolist())}
        unsignalled[str(junction.node)] = len(own)
        logic = _add(lights, "tlLogic", id=_id(junction.node), type="static", programID=0, offset=0)
        for duration, state in _phases(plan, layout.group[own].tolist()):
            _add(logic, "phase", duration=duration, state=state)
    into, out_of = defaultdict(list), defaultdict(list)
    for link in network.topology.is_open.nonzero()[0].tolist():
        into[network.head[link]].append(link)
        out_of[network.tail[link]].append(link)
    for node in network.node_ids:
        for first, second in product(into[node], out_of[node]):
            if network.tail[first] == network.head[second]:
                continue
            ends = {"from_": _id(network.link_ids[first]), "to": _id(network.link_ids[second])}
            for lane in range(max(lanes[first], lanes[second])):
                turn = ends | {"fromLane": lane % lanes[first], "toLane": lane % lanes[second]}
                _add(connections, "connection", **turn)
                if str(node) in unsignalled:
                    index = signal.get(first, unsignalled[str(node)])
                    _add(lights, "connection", **turn, tl=_id(node), linkIndex=index)
    return {"con": connections, "tll": lights}


def _traffic(control: SignalControl, seconds: float) -> ET.Element:
    if control.demand is not None:
        raise InputError("SUMO replays one demand, and this problem has scenarios.")
    if control.network.preload.any():
        raise InputError("SUMO needs a route for every vehicle, and a preload has none.")
    root, equilibrium = ET.Element("routes"), control.wardrop().equilibrium
    _add(root, "vType", id="DEFAULT_VEHTYPE", tau=1.2, sigma=0.2, speedDev=0.1)
    network = control.network
    cars = equilibrium.route_flow * network.pce[network.pair_class][equilibrium.routes.pair_index]
    flows = (cars * control.signals.flow_unit).tolist()
    for number, ((*_, links), hourly) in enumerate(zip(equilibrium.routes, flows, strict=True)):
        if hourly > 1e-3:
            timing = {"begin": 0, "end": seconds, "period": f"exp({hourly / 3600:.9f})"}
            flow = _add(root, "flow", id=number, **timing, departLane="best", departSpeed="max")
            _add(flow, "route", edges=" ".join(map(_id, links)))
    return root


def export_sumo(control: SignalControl, folder: str | os.PathLike[str]) -> None:
    """Write the present plan, in whole seconds, with the route flows that it causes.

    In the folder, `netconvert -c area.netccfg` builds the network and `sumo -c area.sumocfg` runs
    it. Links are driven at 50 km/h, for their free-flow times. As in the delay model, nobody gives
    way when turning. Vehicles depart at random for the problem's `period`.
    """
    network, present = control.network, control.y.detach().clone()
    hourly = 2 * network.capacity * control.signals.flow_unit
    hourly[control.index] = control.saturation
    lanes = (hourly / LANE_FLOW).round().clamp(1, 4).int().tolist()
    try:
        control.plan = plan = control.rounded_plan()
        parts = _streets(control, lanes) | _turns(control, plan, lanes)
        parts["rou"] = _traffic(control, 3600 * control.period)
    finally:
        control.y.data.copy_(present)
    files = {f"area.{kind}.xml": root for kind, root in parts.items()}
    files["area.netccfg"] = _configuration(
        node_files="area.nod.xml",
        edge_files="area.edg.xml",
        connection_files="area.con.xml",
        tllogic_files="area.tll.xml",
        output_file="area.net.xml",
        no_internal_links="true",
        no_turnarounds="true",
    )
    files["area.sumocfg"] = _configuration(
        net_file="area.net.xml", route_files="area.rou.xml", collision__action="none"
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, root in files.items():
        ET.indent(root)
        with replacing(Path(folder, name)) as draft:
            ET.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
