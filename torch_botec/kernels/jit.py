"""The decorators that compile kernels: on first use, cached on disk, without the GIL."""

from __future__ import annotations

import functools
import gc
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic
from numpy.typing import NDArray

from .. import progress

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
# Numba turns a variable that is now signed and now unsigned into a float, so indices are cast.
signed: Any = np.int64
_PACKAGE = __name__.partition(".")[0] + "."
_DEFINES_KERNELS = re.compile(rb"@(kernel|loop|inner|inline|primitive)|import numba")


@functools.cache
def _checksum(folder: Path) -> int:
    """Of the kernels that one in `folder` may call: those beside it, and the shared ones.

    Numba checks only a kernel's own file for changes, not the files of the kernels it calls.
    This checksum in each cache entry's name keeps stale machine code out.
    """
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    sources = [path.read_bytes() for path in paths]
    return zlib.crc32(b"".join(source for source in sources if _DEFINES_KERNELS.search(source)))


class _Watcher(event.Listener):
    """Says that kernels compile, and pauses the garbage collector while they do.

    Its passes over all of torch's objects would take a third of the time. Numba holds its lock.
    """

    depth, collecting = 0, False

    def on_start(self, happening: Any) -> None:
        if self.depth == 0:
            if not (happening.data["dispatcher"].py_func.__module__ or "").startswith(_PACKAGE):
                return
            self.collecting = gc.isenabled()
            gc.disable()
            progress.compiling()
        self.depth += 1

    def on_end(self, happening: Any) -> None:
        if self.depth == 1 and self.collecting:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Watcher())


def _compile(function: Any, **options: Any) -> Any:
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    # Serial kernels only: `prange` resets torch's thread count and does not survive a fork.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function, _nrt=True)


def loop(function: F) -> F:
    """Compile a function that allocates nothing.

    Its slices are not reference-counted, and it compiles in a fraction of the time.
    """
    return _compile(function, _nrt=False)


def inner(function: F) -> F:
    """Compile a `loop` that only kernels call. Unpacking Python's arguments is slow to compile."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Compile a small `inner` function into its callers."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels that writes its own LLVM code. Callers omit its first argument."""
    return intrinsic(function)
