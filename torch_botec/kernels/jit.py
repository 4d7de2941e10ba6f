"""The decorators that compile kernels: on first use, cached on disk, without the GIL."""

from __future__ import annotations

import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])
# Numba turns a variable that is now signed and now unsigned into a float, so indices are cast.
signed: Any = np.int64
_DEFINES_KERNELS = re.compile(rb"@(kernel|loop|inline|primitive)|import numba")


@functools.cache
def _checksum(folder: Path) -> int:
    """Of the kernels that one in `folder` may call: those beside it, and the shared ones.

    Numba checks only a kernel's own file for changes, not the files of the kernels it calls.
    This checksum in each cache entry's name keeps stale machine code out.
    """
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    sources = [path.read_bytes() for path in paths]
    return zlib.crc32(b"".join(source for source in sources if _DEFINES_KERNELS.search(source)))


def _compile(function: Any, **options: Any) -> Any:
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    # Serial kernels only: `prange` resets torch's thread count and does not survive a fork.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache: compile in each process
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile a function that may allocate arrays."""
    return _compile(function, _nrt=True)


def loop(function: F) -> F:
    """Compile a function that allocates nothing, so that its slices are not reference-counted."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """Compile a small function into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    """An operation for kernels that writes its own LLVM code. Callers omit its first argument."""
    return intrinsic(function)
