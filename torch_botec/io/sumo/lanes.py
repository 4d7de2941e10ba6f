"""A SUMO network's lanes and connections as `Streets`: each lane is a lane group.

The constants below were fitted to SUMO's default car-following model.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.jit import Array
from ...network.streets import LaneGroup, Movement, Program, Streets
from ..text import fault
from .vehicles import Vehicles

_DAWDLING = 0.12  # seconds that each driver adds to the headway
_DISCHARGE_SPEED = 10.0  # metres a second, at most, at which a queue crosses the stop line
_PLACES = 1.1  # vehicles of a movement that wait before its lane is blocked


class Roads(NamedTuple):
    """`edges` are sumolib's, one a street. A movement's head is a place in `heads`."""

    edges: list[Any]
    streets: Streets
    allowed: dict[str, Array]  # for each vehicle class, the movements that it may make
    crossing: Array  # each movement's seconds through its junction
    onto: Array  # and the lane group that it leads onto
    heads: list[tuple[str, int]]  # a program's id, and a place in its states
    odd: dict[str, str]  # junctions that the model cannot represent, and why


def read_net(path: Path) -> Any:
    try:
        import sumolib
    except ImportError:
        raise InputError(f"Reading {path} needs sumolib. Install torch_botec[sumo].") from None
    try:
        return sumolib.net.readNet(str(path), withInternal=True, lxml=False)
    except Exception as error:  # sumolib has no errors of its own
        raise fault(path, None, f"is no network that sumolib can read: {error!r}.") from None


def allows(lane: Any, vehicle_class: str) -> bool:
    return vehicle_class == "ignoring" or lane.allows(vehicle_class)


def _inside(net: Any, connection: Any) -> list[Any]:
    """A connection's lanes within its junction. Vehicles may wait in all but the last."""
    lanes = []
    while connection is not None and connection.getViaLaneID():
        lanes.append(net.getLane(connection.getViaLaneID()))
        connection = next(iter(lanes[-1].getOutgoing()), None)
    return lanes


def _saturation(vehicles: Vehicles, speed: float) -> float:
    return 1 / (vehicles.reaction + _DAWDLING + vehicles.spacing / min(speed, _DISCHARGE_SPEED))


def _gives_way(junction: Any, minor: Any, major: Any) -> bool:
    """Two streams that enter one street on different lanes do not meet."""
    beside = minor.getTo() is major.getTo() and minor.getToLane() is not major.getToLane()
    return not beside and junction.forbids(major, minor)


def _foes(connections: list[Any]) -> list[tuple[int, ...]]:
    at: dict[Any, list[int]] = {}
    for k, connection in enumerate(connections):
        at.setdefault(connection.getJunction(), []).append(k)
    found: list[tuple[int, ...]] = [()] * len(connections)
    for junction, own in at.items():
        if junction.hasFoes():
            for k in own:
                found[k] = tuple(
                    j for j in own if _gives_way(junction, connections[k], connections[j])
                )
    return found


def read_roads(net: Any, programs: Mapping[str, Program], vehicles: Vehicles) -> Roads:
    """Of the lanes that any of the vehicles may use."""
    classes: Collection[str] = dict.fromkeys(way.vehicle_class for way in vehicles.counts)
    on_foot = {"pedestrian"}
    lanes = [
        lane
        for edge in net.getEdges(withInternal=False)
        for lane in edge.getLanes()
        if any(allows(lane, own) for own in classes) and set(lane.getPermissions()) != on_foot
    ]
    edges, group = (
        list(dict.fromkeys(lane.getEdge() for lane in lanes)),
        {own: k for k, own in enumerate(lanes)},
    )
    street = {edge: k for k, edge in enumerate(edges)}
    connections = [own for lane in lanes for own in lane.getOutgoing() if own.getToLane() in group]
    heads, odd, movements, crossing, passed = (
        dict[tuple[str, int], int](),
        dict[str, str](),
        [],
        [],
        [],
    )
    for own, foes in zip(connections, _foes(connections), strict=True):
        inside, head, name = _inside(net, own), -1, own.getTLSID()
        passed.append([own.getFromLane(), *inside, own.getToLane()])
        if name in programs and 0 <= own.getTLLinkIndex() < len(programs[name].phases[0].state):
            head = heads.setdefault((name, own.getTLLinkIndex()), len(heads))
        elif name:
            odd[name] = "has no program that fits its connections, and counts as unsignalled"
        if (kind := own.getJunction().getType()) in ("allway_stop", "zipper", "rail_crossing"):
            odd[own.getJunction().getID()] = f"is of type {kind}, and counts as giving way"
        waiting = sum(lane.getLength() for lane in inside[:-1]) / vehicles.spacing
        saturation = _saturation(vehicles, min(lane.getSpeed() for lane in passed[-1]))
        ends = group[own.getFromLane()], street[own.getTo()]
        movements.append(Movement(*ends, saturation, _PLACES + min(waiting, 2.0), head, foes))
        crossing.append(sum(lane.getLength() / lane.getSpeed() for lane in inside))
    targets = np.array([own.street for own in movements], int)
    entering = np.bincount(targets, crossing, len(edges)) / np.bincount(
        targets, None, len(edges)
    ).clip(1)
    groups = [
        LaneGroup(
            street[lane.getEdge()],
            lane.getLength(),
            lane.getLength() / lane.getSpeed() + entering[street[lane.getEdge()]],
            _saturation(vehicles, lane.getSpeed()),
            lane.getLength() / vehicles.spacing,
        )
        for lane in lanes
    ]
    allowed = {
        name: np.array([all(allows(lane, name) for lane in own) for own in passed], bool)
        for name in classes
    }
    onto = np.array([group[own.getToLane()] for own in connections], int)
    return Roads(
        edges,
        Streets(len(edges), groups, movements),
        allowed,
        np.array(crossing),
        onto,
        list(heads),
        odd,
    )
