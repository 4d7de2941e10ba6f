"""The network, its route flows and a plan as input files for the SUMO simulator."""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree import ElementTree as ET

import numpy as np

from ...errors import InputError
from ...storage import replacing
from .area import Area
from .control import SignalControl
from .layout import Lanes, Plan, decision_of
from .spillback import LANE_FLOW, SPEED

_AMBER = 3
# The seconds between a queue's vehicles over a green of 30 s, as measured in SUMO for each tau.
_HEADWAYS = 1.79, 1.90, 2.05, 2.37, 2.85, 3.96, 9.0
_TAUS = 1.0, 1.2, 1.45, 1.97, 2.8, 5.2, 18.0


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


def _streets(control: SignalControl) -> dict[str, ET.Element]:
    network, nodes, edges = control.network, ET.Element("nodes"), ET.Element("edges")
    spots = network.coordinates
    if missing := [node for node in network.node_ids if node not in spots]:
        raise InputError(f"SUMO needs coordinates, and node {missing[0]} has none. Add them.")
    seconds = (network.free_flow_time * control.signals.seconds_per_time_unit).tolist()
    streets = [link for link, time in enumerate(seconds) if 0 < time < math.inf]
    drawn = sum(math.dist(spots[network.tail[k]], spots[network.head[k]]) for k in streets)
    zoom = SPEED * sum(seconds[link] for link in streets) / drawn if drawn else 1.0
    area, lights = control.area, {}
    for junction in control.signals.junctions:
        yielding = any(own.gives_way for group in junction.groups for own in group.movements)
        lights[str(junction.node)] = "traffic_light" if yielding else "traffic_light_unregulated"
    for node in network.node_ids:
        kind = lights.get(str(node), "unregulated")
        x, y = (f"{zoom * v:.2f}" for v in spots[node])
        _add(nodes, "node", id=_id(node), name=node, x=x, y=y, type=kind)
    for link, name in enumerate(network.link_ids):
        if seconds[link] < math.inf:
            ends = {"from_": _id(network.tail[link]), "to": _id(network.head[link])}
            length, lanes = (
                f"{area.metres[link]:.2f}",
                sum(area.width[g] for g in area.groups_of[link]),
            )
            size = {"numLanes": lanes, "speed": f"{SPEED:.3f}", "length": length}
            _add(edges, "edge", id=_id(name), name=name, **ends, **size)
    return {"nod": nodes, "edg": edges}


def _light(plan: Plan, lanes: Lanes, second: int) -> str:
    since, green = (
        (second - int(plan.start[lanes.group])) % int(plan.cycle),
        int(plan.green[lanes.group]),
    )
    if since < green:
        return "g" if lanes.gives_way else "G"
    return "y" if since < green + _AMBER else "r"


def _phases(plan: Plan, signals: list[Lanes]) -> list[tuple[int, str]]:
    """Durations and states; the last signal is for approaches that are never stopped."""
    cycle, phases = int(plan.cycle), list[tuple[int, str]]()
    for second in range(cycle):
        state = "".join(_light(plan, own, second) for own in signals) + "G"
        before = phases.pop()[0] if phases and phases[-1][1] == state else 0
        phases.append((before + 1, state))
    return phases


def _lanes_of(area: Area, group: int) -> range:
    """A link's lane groups stand from right to left, as they are listed."""
    first = sum(
        area.width[g] for g in area.groups_of[area.streets.groups[group].street] if g < group
    )
    return range(first, first + area.width[group])


def _turns(control: SignalControl, plan: Plan) -> dict[str, ET.Element]:
    network, layout, area = control.network, control.layout, control.area
    connections, lights = ET.Element("connections"), ET.Element("tlLogics")
    signals: dict[str, list[int]] = {}
    for number, junction in enumerate(control.signals.junctions):
        own = [k for k, lanes in enumerate(layout.lanes) if layout.junction[lanes.group] == number]
        signals[str(junction.node)] = [*own, -1]
        logic = _add(lights, "tlLogic", id=_id(junction.node), type="static", programID=0, offset=0)
        for duration, state in _phases(plan, [layout.lanes[k] for k in own]):
            _add(logic, "phase", duration=duration, state=state)
    for movement in area.streets.movements:
        first, second = area.streets.groups[movement.group].street, movement.street
        node, leaving = str(network.head[first]), _lanes_of(area, movement.group)
        if network.tail[first] == network.head[second]:
            continue
        ends = {"from_": _id(network.link_ids[first]), "to": _id(network.link_ids[second])}
        entering = sum(area.width[g] for g in area.groups_of[second])
        for lane in range(max(len(leaving), entering)):
            turn = ends | {"fromLane": leaving[lane % len(leaving)], "toLane": lane % entering}
            _add(connections, "connection", **turn)
            if node in signals:
                _add(
                    lights,
                    "connection",
                    **turn,
                    tl=_id(node),
                    linkIndex=signals[node].index(movement.head),
                )
    return {"con": connections, "tll": lights}


def _driver(lane_flow: float) -> dict[str, Any]:
    """A vehicle type whose queues leave at this many an hour."""
    return {
        "tau": f"{np.interp(3600 / lane_flow, _HEADWAYS, _TAUS):.3f}",
        "sigma": 0.2,
        "speedDev": 0.1,
    }


def _saturation_flows(control: SignalControl) -> ET.Element:
    """Lanes are whole, so each has a calibrator that gives its drivers the headway that is due."""
    area, root, ids = control.area, ET.Element("additional"), control.network.link_ids
    flows = [
        round(3600 * own.saturation / width)
        for own, width in zip(area.streets.groups, area.width, strict=True)
    ]
    if set(flows) == {LANE_FLOW}:
        return root
    for flow in sorted(set(flows)):
        _add(root, "vType", id=f"at{flow}", **_driver(flow))
    for g, own in enumerate(area.streets.groups):
        for lane in _lanes_of(area, g) if control.network.topology.is_open[own.street] else ():
            name = f"{_id(ids[own.street])}_{lane}"
            calibrator = _add(root, "calibrator", id=name, lane=name, pos=0)
            _add(calibrator, "flow", begin=0, end=10**7, type=f"at{flows[g]}")
    return root


def _traffic(control: SignalControl, seconds: float) -> ET.Element:
    if control.demand is not None:
        raise InputError("SUMO replays one demand, and this problem has scenarios.")
    if control.network.preload.any():
        raise InputError("SUMO needs a route for every vehicle, and a preload has none.")
    root, equilibrium = ET.Element("routes"), control.wardrop().equilibrium
    _add(root, "vType", id="DEFAULT_VEHTYPE", **_driver(LANE_FLOW))
    network = control.network
    cars = equilibrium.route_flow * network.pce[network.pair_class][equilibrium.routes.pair_index]
    flows = (cars * control.signals.flow_unit).tolist()
    for number, ((*_, links), hourly) in enumerate(zip(equilibrium.routes, flows, strict=True)):
        if hourly > 1e-3:
            timing = {"begin": 0, "end": seconds, "period": f"exp({hourly / 3600:.9f})"}
            flow = _add(root, "flow", id=number, **timing, departLane="best", departSpeed="max")
            _add(flow, "route", edges=" ".join(map(_id, links)))
    return root


def export_sumo(
    control: SignalControl, folder: str | os.PathLike[str], plan: Plan | None = None
) -> None:
    """Write `plan`, or the present one, in whole seconds, with the route flows that it causes.

    In the folder, `netconvert -c area.netccfg` builds the network and `sumo -c area.sumocfg` runs
    it. Links are driven at 50 km/h, for their free-flow times. Only movements that say so give way.
    Vehicles depart at random for the problem's `period`.
    """
    present = control.y.detach().clone()
    try:
        whole = control.rounded_plan() if plan is None else Plan(*(part.round() for part in plan))
        control.y.data.copy_(decision_of(whole) / control.scale)
        parts = _streets(control) | _turns(control, whole) | {"add": _saturation_flows(control)}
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
        net_file="area.net.xml",
        route_files="area.rou.xml",
        additional_files="area.add.xml",
        collision__action="none",
    )
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, root in files.items():
        ET.indent(root)
        with replacing(Path(folder, name)) as draft:
            ET.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
