"""Tables, maps, plots and the report page. A picture is a matplotlib `Figure`."""

from ..storage import write_table
from .maps import load_map
from .plots import objective_plot
from .report import Report
from .signal_plots import timing_diagram
from .tables import class_table, link_table, pair_table, timing_table, turn_table

__all__ = [
    "Report",
    "class_table",
    "link_table",
    "load_map",
    "objective_plot",
    "pair_table",
    "timing_diagram",
    "timing_table",
    "turn_table",
    "write_table",
]
