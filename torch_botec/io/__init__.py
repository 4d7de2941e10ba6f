"""Readers and writers: one file a format, over one table reader."""

from .link_values import read_flows
from .read import read_network
from .routes import read_routes
from .scenarios import read_scenarios
from .write import write_network

__all__ = ["read_flows", "read_network", "read_routes", "read_scenarios", "write_network"]
