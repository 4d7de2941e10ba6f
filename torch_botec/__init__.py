"""Traffic equilibrium as a PyTorch layer."""

from . import datasets, diagnostics, optim, problems, report
from .errors import ConvergenceError, ConvergenceWarning, InputError, InputWarning
from .io import read_flows, read_network, read_routes, read_scenarios, write_network
from .layer import Equilibrium, PotentialLayer, TrafficEquilibriumLayer, assign, system_optimum
from .network import costs, demand_curves
from .network.classes import TravellerClass
from .network.network import Network
from .network.routes import Routes, shortest_routes
from .optim import Ball, Box, Polyhedron, Simplex, optimize, project_after_step

__version__ = "0.1.0"
__all__ = [
    "Ball",
    "Box",
    "ConvergenceError",
    "ConvergenceWarning",
    "Equilibrium",
    "InputError",
    "InputWarning",
    "Network",
    "Polyhedron",
    "PotentialLayer",
    "Routes",
    "Simplex",
    "TrafficEquilibriumLayer",
    "TravellerClass",
    "assign",
    "costs",
    "datasets",
    "demand_curves",
    "diagnostics",
    "optim",
    "optimize",
    "problems",
    "project_after_step",
    "read_flows",
    "read_network",
    "read_routes",
    "read_scenarios",
    "report",
    "shortest_routes",
    "system_optimum",
    "write_network",
]
