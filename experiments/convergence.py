"""experiment=convergence: the paper's figures and theorems, on any design problem."""

from __future__ import annotations

import copy
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_botec.conf.schema import Config, DesignConfig
from torch_botec.diagnostics import Diagnostics, stationarity
from torch_botec.errors import ConvergenceError, InputError, warn
from torch_botec.layer import PotentialLayer, TrafficEquilibriumLayer
from torch_botec.optim import Box, optimize
from torch_botec.problems import CapacityDesign
from torch_botec.report import Report, convergence_plots

from . import build, design
from .output import Output

# The authors' own run (github.com/akshitgoel48/Algorithm-for-Bilevel-Opt-with-Traffic-Eqbm):
# for each D, the objective at k = 0 and at k = 99, and the seconds an iteration on their laptop.
_AUTHORS = {
    40: (117.128, 85.431, 30.83),
    60: (112.796, 85.407, 50.00),
    80: (110.708, 85.391, 68.11),
    100: (109.492, 85.380, 87.48),
    120: (108.693, 85.372, 112.00),
}
_KL, _JACOBIAN = "KL(h*, h_t)", "‖R_t − R*‖²"


def _log(output: Output, name: str, step: str, columns: Mapping[str, Any], first: int = 0) -> None:
    """Columns of one length, as a CSV file and as TensorBoard curves."""
    rows = list(zip(*(np.asarray(c, float).tolist() for c in columns.values()), strict=True))
    output.table(name, {step: range(first, first + len(rows)), **columns})
    for t, row in enumerate(rows, first):
        output.scalars({f"{name}/{key}": v for key, v in zip(columns, row, strict=True)}, t)


def _with_steps(problem: CapacityDesign, steps: int) -> CapacityDesign:
    twin = copy.deepcopy(problem)
    twin.layer.steps = steps
    return twin


def _is_the_papers(config: Config) -> bool:
    layer = config.layer
    settings = (layer.eta, layer.step_size, config.optimizer.get("lr"), config.network.name)
    return settings == (0.01, 0.5, 0.25, "sioux_falls_design") and config.design == DesignConfig(
        scaled=False
    )


def _objectives(config: Config, output: Output, problem: CapacityDesign) -> None:
    """The paper's first figure, and its table."""
    curves, seconds, counts = {}, [], config.convergence.steps
    for steps in counts:
        history = optimize(_with_steps(problem, steps), **build.search_options(config)).history
        curves[f"D = {steps}"] = [record["objective"] for record in history]
        seconds.append(statistics.median(record["seconds"] for record in history))
    _log(output, "objectives", "k", curves)
    theirs = [_AUTHORS.get(d) if _is_the_papers(config) else None for d in counts]
    ours = (
        [curve[0] for curve in curves.values()],
        [curve[-1] for curve in curves.values()],
        seconds,
    )
    columns: dict[str, Any] = {"steps": counts}
    for i, name in enumerate(("first_objective", "last_objective", "seconds_per_iteration")):
        columns |= {name: ours[i], f"authors_{name}": [row and row[i] for row in theirs]}
    output.table("objectives_table", columns)
    for steps, spent in zip(counts, seconds, strict=True):
        output.scalars({"objectives/seconds_per_iteration_by_D": spent}, steps)
    output.figure("objectives", convergence_plots.paper_objectives(curves, counts, seconds, theirs))


def _errors(output: Output, study: Diagnostics) -> int:
    """The paper's second figure. Returns the step at which the error in R peaks."""
    divergence, jacobian = study.errors()
    _log(output, "errors", "t", {"kl": divergence, "jacobian_error": jacobian})
    panels = {_KL: {"": divergence}, _JACOBIAN: {"": jacobian}}
    output.figure(
        "errors", convergence_plots.panels(panels, "mirror-descent step t, at k = 0", logs=(_KL,))
    )
    return int(jacobian.argmax())


def _small_example(config: Config, output: Output) -> int:
    random = np.random.default_rng(config.seed)
    y, start = torch.from_numpy(random.standard_normal(60)), random.dirichlet([0.3] * 30, 2)
    steps = config.convergence.example_steps
    layer = PotentialLayer(
        lambda h, y: (h @ y) ** 2 / 2, [30, 30], eta=0.02, steps=steps, step_size=0.05
    )
    study = Diagnostics(layer, y / y.norm(), start=torch.from_numpy(start).flatten())
    (divergence, jacobian), (radius, norm) = study.errors(), study.spectra()
    columns = {"kl": divergence[:-1], "jacobian_error": jacobian[:-1]}
    _log(output, "example", "t", columns | {"spectral_radius": radius, "spectral_norm": norm})
    panels = {
        _KL: {"": divergence},
        _JACOBIAN: {"": jacobian},
        "spectral radius of M_t": {"radius": radius, "level of 1": torch.ones_like(norm)},
        "‖M_t‖": {"": norm},
    }
    output.figure("example", convergence_plots.panels(panels, "mirror-descent step t", logs=(_KL,)))
    return int(jacobian.argmax())


def _squared_stationarity(config: Config, problem: CapacityDesign, bar: Any) -> Tensor:
    """Of the true gradient, along Algorithm 1."""
    own = problem.layer
    exact = TrafficEquilibriumLayer(
        own.routes, eta=own.eta, entropy=own.entropy, solver="exact", tol=1e-12, warm_start=True
    )

    def probe(k: int) -> dict[str, float]:
        (gradient,) = torch.autograd.grad(problem(exact).objective, problem.y)
        bar.update()
        return {"squared": stationarity(problem.y, gradient, problem.constraint) ** 2}

    options = build.search_options(config)
    options["iterations"] = config.convergence.theorem_iterations
    history = optimize(problem, **options, probe=probe).history
    return torch.tensor([record["squared"] for record in history], dtype=torch.float64)


def _theorems(config: Config, output: Output, problem: CapacityDesign, rate: float) -> None:
    own, means, floors = config.convergence, {}, {}
    # The only bound of the free case keeps capacities positive, and is never reached.
    box = Box(-0.9 * problem.network.capacity[problem.index] / problem.scale)
    with output.bar(2 * len(own.theorem_steps) * own.theorem_iterations, "theorems") as bar:
        for case in ("unconstrained", "constrained"):
            squares = {}
            for steps in own.theorem_steps:
                twin = _with_steps(problem, steps)
                twin.constraint = box
                squares[f"D = {steps}"] = _squared_stationarity(config, twin, bar)
            means[case] = {k: v.cumsum(0) / torch.arange(1, len(v) + 1) for k, v in squares.items()}
            floors[case] = [float(values[-1]) for values in squares.values()]
            _log(output, f"theorem_{case}", "K", means[case], first=1)
            for steps, floor in zip(own.theorem_steps, floors[case], strict=True):
                output.scalars({f"theorem_floors_by_D/{case}": floor}, steps)
            box = Box(0.0, 0.8 * twin.y.detach().max().clamp_min(0))  # cuts off the free optimum
    output.table("theorem_floors", {"steps": own.theorem_steps, **floors})
    output.figure("theorems", convergence_plots.theorems(means, own.theorem_steps, floors, rate))


def run(config: Config, output: Output) -> None:
    own, layer, search = config.convergence, config.layer, config.search
    plain = "_target_" in config.optimizer and not (
        search.tol or search.good_starts or search.continuation
    )
    if layer.solver != "mirror_descent" or not layer.eta > 0 or layer.grow_routes or not plain:
        raise InputError(
            "experiment=convergence studies Algorithm 1: mirror descent with eta above 0 on fixed "
            "routes, and a torch optimizer from one start."
        )
    if min(*own.steps, *own.theorem_steps, own.example_steps, 1) < 1 or not (
        own.steps and own.theorem_steps
    ):
        raise InputError("The steps of the convergence section must be 1 or more.")
    problem = design.make(config, output)
    study = Diagnostics.of(problem)
    constants = study.constants()
    _objectives(config, output, problem)
    peaks = {
        "jacobian_error_peak": _errors(output, study),
        "example_peak": _small_example(config, output),
    }
    _theorems(config, output, problem, constants.rate)
    found = optimize(problem, **build.search_options(config))
    after, error = problem.wardrop(), study.gradient_error()
    options = output.report_options(problem.network)
    report = Report.of(problem, found, after=after.equilibrium, **options)
    result = {
        "initial_objective": found.initial_objective,
        "objective": found.objective,
        "wardrop_objective": float(after.objective),
        "relative_gap": float(problem().equilibrium.relative_gap()),
        "gradient_error": error,
        "constants": constants._asdict(),
    }
    lines = [
        f"{constants}",
        f"‖R_t − R*‖² peaks at t = {peaks['jacobian_error_peak']} on the network, and at "
        f"t = {peaks['example_peak']} in the small example.",
        f"At k = 0, the gradient after {layer.steps} steps has a relative error of {error:.2g}.",
    ]
    try:
        result["recommendation"] = (advice := study.recommend(own.accuracy))._asdict()
        lines.append(
            f"For {own.accuracy:g}, take layer.steps={advice.steps} "
            f"layer.step_size={advice.step_size:.4g}."
        )
    except ConvergenceError as shortfall:
        warn(str(shortfall))
    output.finish(result | peaks, report, lines)
