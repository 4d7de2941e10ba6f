"""Yes-or-no decisions: which projects to build."""

from .files import read_projects
from .project import NewLink, Project
from .selection import ProjectSelection, Selection

__all__ = ["NewLink", "Project", "ProjectSelection", "Selection", "read_projects"]
