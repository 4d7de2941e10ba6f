"""What link costs and demand curves share: figures that are checked, and kept with their graphs."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..errors import InputError


def as_figure(value: Tensor | float) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


class FigureModule(nn.Module):
    _unit: str  # what a figure has one value for

    def _refuse(self, name: str, value: Tensor, bad: Tensor, remedy: str) -> None:
        if bad.any():
            place = f" at {self._unit} position {int(bad.nonzero()[0, -1])}" if value.ndim else ""
            raise InputError(
                f"{type(self).__name__}: {name} is {value[bad][0].item():g}{place}. {remedy}"
            )

    def _register(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)
