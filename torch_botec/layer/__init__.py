"""The `nn.Module`s: what goes into a call, what is kept, and what comes out."""

from .assignment import assign, system_optimum
from .equilibrium import Equilibrium
from .potential import PotentialLayer
from .traffic import TrafficEquilibriumLayer

__all__ = ["Equilibrium", "PotentialLayer", "TrafficEquilibriumLayer", "assign", "system_optimum"]
