"""Route files: origin, destination, any class, and link ids between spaces."""

from __future__ import annotations

import shlex

import numpy as np

from ..errors import InputError, RowError
from ..network.network import Network
from ..network.routes import Routes
from ..storage import check_version, plain_cell
from . import demand_table
from .ledger import accounting
from .sources import single
from .table import Table
from .text import PathLike, as_id, fault

_ALIASES = {
    **{name: demand_table.ALIASES[name] for name in ("origin", "destination")},
    "class": "",
    "links": "linkids linksequence",
    "format_version": "",
}


@accounting()
def read_routes(network: Network, path: PathLike) -> Routes:
    """Read the routes that `Routes.save` writes. An id with a space in it stands in quotes."""
    table = Table(
        single(path, "table"),
        _ALIASES,
        ("origin", "destination", "links"),
        harmless="routeid|flow|cost",
    )
    for version in np.unique(np.nan_to_num(table.numbers("format_version"), nan=1)):
        check_version("routes", int(version), path)
    links = []
    for row, cell in enumerate(map(plain_cell, table.cells("links"))):
        try:
            ids = shlex.split(cell) if "'" in cell or '"' in cell else cell.split()
            links.append([i if network.has_link(i) else as_id(i) for i in ids])
        except ValueError as cause:
            raise table.error(row, f"the links cannot be read: {cause}.") from None
    pairs = [table.ids(name) for name in ("origin", "destination", "class") if name in table]
    try:
        return Routes(network, zip(*pairs, links, strict=True))
    except RowError as error:
        raise table.error(error.row, str(error)) from None
    except InputError as error:
        raise (
            error if str(error).startswith(str(path)) else fault(path, None, str(error))
        ) from None
