"""The account of one read. Whatever is in the files is used, known to be harmless, or reported.

Tables enter themselves, and each column that nobody asked for is listed when the read ends.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from ..errors import warn
from ..network.reading import Reading

_MOST_ITEMS = 8


class Ledger:
    def __init__(self) -> None:
        self.fields, self._unused = dict[str, str](), list[str]()
        self._due: list[Callable[[], None]] = []
        self.resources = contextlib.ExitStack()

    def took(self, field: str, source: str) -> None:
        """Say where a field came from, or add to that."""
        if source not in self.fields.get(field, ""):
            self.fields[field] = (
                f"{self.fields[field]}; {source}" if field in self.fields else source
            )

    def left(self, place: object, what: str, remedy: str = "") -> None:
        """Report something that plays no part, with what would use it."""
        item = f"{place}: {what}" if what else str(place)
        self._unused.append(f"{item} ({remedy})" if remedy else item)

    def at_the_end(self, report: Callable[[], None]) -> None:
        self._due.append(report)

    def reading(self) -> Reading:
        while self._due:
            self._due.pop(0)()
        self._unused[:] = dict.fromkeys(self._unused)
        return Reading(self.fields, self._unused)


_current: ContextVar[Ledger] = ContextVar("ledger")


def ledger() -> Ledger:
    return _current.get()


@contextlib.contextmanager
def accounting() -> Iterator[Ledger]:
    """Every read runs within this. The outermost ends with one warning about what was not used."""
    if (outer := _current.get(None)) is not None:
        yield outer
        return
    own = Ledger()
    token = _current.set(own)
    try:
        with own.resources:
            yield own
            unused = own.reading().unused
    finally:
        _current.reset(token)
    if unused:
        more = [f"and {len(unused) - _MOST_ITEMS} more"] * (len(unused) > _MOST_ITEMS)
        warn(f"Not used: {'; '.join(unused[:_MOST_ITEMS] + more)}.")
