"""What link costs and demand curves share: figures that are checked, and kept with their graphs."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..autodiff.modes import plain
from ..errors import InputError


def as_figure(value: Tensor | float) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


class FigureModule(nn.Module):
    _unit: str  # what a figure has one value for

    def _refuse(self, name: str, value: Tensor, bad: Tensor, remedy: str) -> None:
        if plain(bad).any():
            where = plain(bad).nonzero()[0].tolist()
            place = f" at {self._unit} position {where[-1]}" if value.ndim else ""
            number = plain(torch.where(bad, value, 0))[tuple(where)].item()
            raise InputError(f"{type(self).__name__}: {name} is {number:g}{place}. {remedy}")

    def _register(self, name: str, value: Tensor) -> None:
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, value)
