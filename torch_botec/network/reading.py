"""How a network was read."""

from __future__ import annotations

from typing import NamedTuple


class Reading(NamedTuple):
    """`fields` says where each figure came from: the file and column, the unit, or a default.

    `unused` lists what the files hold that played no part. Printing gives both.
    """

    fields: dict[str, str]
    unused: list[str]

    def __str__(self) -> str:
        width = max(map(len, self.fields), default=0)
        lines = [f"{name:{width}}  {source}" for name, source in self.fields.items()]
        return "\n".join([*lines, *(f"Not used: {item}" for item in self.unused)])
