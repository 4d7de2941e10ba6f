"""Scenarios of the SUMO simulator: a network, its signal programs and its vehicles."""

from .files import is_scenario
from .programs import write_programs
from .scenario import Scenario, read_scenario

__all__ = ["Scenario", "is_scenario", "read_scenario", "write_programs"]
