"""Offsets at which platoons meet greens: a start for the search, and Webster's baseline."""

from __future__ import annotations

import numpy as np
import torch

from ...kernels.jit import Array


def coordinated(
    first: Array, second: Array, pull: Array, count: int, generator: torch.Generator
) -> Array:
    """Each junction's shift, in cycles. Traffic goes from the junctions `first` to `second`.

    A `pull` is as large as that traffic, and its angle is the shift that the second should have
    over the first. Offsets are points on the unit circle, and each moves in turn to where it is
    pulled.
    """
    from scipy import sparse

    matrix = sparse.csr_matrix((pull, (second, first)), (count, count))
    matrix = matrix + matrix.conj().T
    tries = torch.rand(count, 8, generator=generator, dtype=torch.float64).numpy()
    phase, hold = np.exp(2j * np.pi * tries), 0.5 * np.asarray(abs(matrix).sum(1)) + 1e-9
    for _ in range(200):
        phase = np.exp(1j * np.angle(matrix @ phase + hold * phase))
    best = (phase.conj() * (matrix @ phase)).real.sum(0).argmax()
    return np.angle(phase[:, best]) / (2 * np.pi)
