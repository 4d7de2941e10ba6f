"""Results for other programs: GeoJSON links, and skims as a table or an OMX file."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..io.frames import needed
from ..kernels.jit import Array
from ..network.network import Network
from ..storage import replacing
from .tables import Columns

SkimValues = Mapping[str, Array]  # each (classes, zones, zones)


def _json(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def write_geojson(path: Path, network: Network, links: Columns) -> None:
    """In the network's own coordinates. A link with a node that has none has no geometry."""
    spots, shapes, features = network.coordinates, network.geometry, []
    names = [name for name in links if name != "geometry"]
    for i, (link, *ends) in enumerate(
        zip(network.link_ids, network.tail, network.head, strict=True)
    ):
        points = shapes[link].tolist() if link in shapes else [spots.get(node) for node in ends]
        shape = (
            {"type": "LineString", "coordinates": points}
            if None not in points and len(points) > 1
            else None
        )
        properties = {name: _json(links[name][i]) for name in names}
        features.append({"type": "Feature", "geometry": shape, "properties": properties})
    with replacing(path) as draft:
        collection = {"type": "FeatureCollection", "features": features}
        draft.write_text(json.dumps(collection, ensure_ascii=False), encoding="utf-8")


def skim_table(network: Network, zones: Sequence[Hashable], skims: SkimValues) -> Columns:
    shape = (network.num_classes, len(zones), len(zones))
    kind, origin, destination = (own.ravel().tolist() for own in np.indices(shape))
    table: Columns = {
        "origin": [zones[i] for i in origin],
        "destination": [zones[i] for i in destination],
    }
    if names := network.class_names:
        table["class"] = [names[k] for k in kind]
    return table | {name: values.ravel().tolist() for name, values in skims.items()}


def write_omx(path: Path, network: Network, zones: Sequence[Hashable], skims: SkimValues) -> None:
    """One matrix a skim and class, and the lookup `zone`."""
    library = needed("h5py", "omx", path)
    whole = all(isinstance(zone, int) and abs(zone) < 2**63 for zone in zones)
    with replacing(path) as draft, library.File(draft, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, np.int32)
        file["lookup/zone"] = np.array(zones if whole else [str(zone).encode() for zone in zones])
        for name, values in skims.items():
            for own, matrix in zip(network.class_names or [None], values, strict=True):
                title = name if own is None else f"{name}_{own}".replace("/", "_")
                file.create_dataset(
                    f"data/{title}", data=matrix, compression="gzip", compression_opts=1
                )
