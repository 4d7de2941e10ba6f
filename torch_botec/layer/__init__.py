"""The `nn.Module`s: what goes into a call, what is kept, and what comes out."""

from .equilibrium import Equilibrium
from .potential import PotentialLayer
from .traffic import TrafficEquilibriumLayer, assign

__all__ = ["Equilibrium", "PotentialLayer", "TrafficEquilibriumLayer", "assign"]
