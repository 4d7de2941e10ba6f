"""Upper levels: each has parameters, a loss and a feasible set, ready for `optimize`."""

from . import signals
from .calibration import Calibration
from .design import CapacityDesign
from .losses import SocialCost
from .projects import NewLink, Project, ProjectSelection, Selection, read_projects
from .tolls import TollSetting

__all__ = [
    "Calibration",
    "CapacityDesign",
    "NewLink",
    "Project",
    "ProjectSelection",
    "Selection",
    "SocialCost",
    "TollSetting",
    "read_projects",
    "signals",
]
