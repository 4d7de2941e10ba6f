import ast
from importlib.util import resolve_name

from support import ROOT

# From the bottom up, as in docs/architecture.md.
ORDER = [
    "errors progress",
    "storage autodiff",
    "kernels",
    "solvers",
    "network",
    "io datasets",
    "layer",
    "optim",
    "problems diagnostics",
    "report",
    "__init__ conf",
    "experiments",
    "__main__",
]
LEVEL = {name: level for level, names in enumerate(ORDER) for name in names.split()}


def imported_parts(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                top, part, *_ = f"{module}.{alias.name}".split(".")
                if top == "torch_botec":
                    yield part if part in LEVEL else "__init__"


def test_imports_point_one_way():
    for folder in ("torch_botec", "experiments", "conf"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = [p for p in path.relative_to(ROOT).with_suffix("").parts if p != "torch_botec"]
            others = set(imported_parts(path, ".".join(["torch_botec", *parts[:-1]]))) - {parts[0]}
            assert all(LEVEL[other] < LEVEL[parts[0]] for other in others), path


def test_the_two_solvers_do_not_import_each_other():
    for own, other in (("exact", "mirror_descent"), ("mirror_descent", "exact")):
        for path in (ROOT / "torch_botec" / "solvers" / own).glob("*.py"):
            assert f"..{other}" not in path.read_text(encoding="utf-8"), path
