"""Area signal control: cycle, splits and offsets under re-routing."""

from ...io.sumo import Scenario, read_scenario, write_programs
from ...network.streets import Phase, Program
from .control import SignalControl
from .files import read_signals, write_signals
from .generate import two_stage_signals
from .junctions import Junction, Movement, SignalGroup, Signals
from .layout import Plan
from .program_control import ProgramControl
from .sumo import export_sumo
from .verdict import Verdict, choose_programs

__all__ = [
    "Junction",
    "Movement",
    "Phase",
    "Plan",
    "Program",
    "ProgramControl",
    "Scenario",
    "SignalControl",
    "SignalGroup",
    "Signals",
    "Verdict",
    "choose_programs",
    "export_sumo",
    "read_scenario",
    "read_signals",
    "two_stage_signals",
    "write_programs",
    "write_signals",
]
