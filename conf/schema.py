"""The type and the default of every config key. docs/config.md says what each one means."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore


@dataclass
class NetworkConfig:
    name: str = "sioux_falls_design"
    path: str | None = None
    demand: str | None = None
    nodes: str | None = None
    toll_factor: float | None = None
    distance_factor: float | None = None
    classes: Any = None
    turns: str | None = None
    u_turns: bool | None = None
    unlisted_turns: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    length_unit: str | None = None
    speed_unit: str | None = None
    capacity_per_lane: bool | None = None
    capacity_factor: float | None = None
    time_of_day: str | None = None
    matrix: str | None = None
    lookup: str | None = None
    through_zones: bool | None = None
    drop_unreachable: bool = False
    encoding: str | None = None
    decimal: str | None = None


@dataclass
class ChangeConfig:
    price: Any = None
    preload: Any = None
    closed: Any = None


@dataclass
class ElasticConfig:
    elasticity: Any = None
    share: Any = None
    scale: Any = None


@dataclass
class AssignConfig:
    system_optimum: bool = False


@dataclass
class OutputConfig:
    skims: bool | None = None
    select_link: Any = None
    all_turns: bool = False
    time_unit: str | None = None


@dataclass
class ScenariosConfig:
    factors: list[float] | None = None
    files: list[str] | None = None
    weights: list[float] | None = None


@dataclass
class RoutesConfig:
    k: int | None = None
    path: str | None = None


@dataclass
class LayerConfig:
    eta: float = 0.0
    steps: int = 100
    step_size: float | None = None
    entropy: str = "traveller"
    solver: str = "exact"
    tol: float = 1e-9
    grow_routes: bool = True
    warm_start: bool = True
    backward_tol: float = 1e-8
    max_iterations: int = 2000


@dataclass
class SearchConfig:
    tol: float = 1e-7
    starts: int | None = None
    good_starts: bool = True
    continuation: list[float] | None = None
    keep_best: bool | None = None
    alpha: list[float] | None = None
    beta: list[float] | None = None


@dataclass
class DesignConfig:
    links: Any = None
    count: int = 10
    lower: Any = None
    upper: Any = None
    price: Any = None
    investment: str | None = None
    theta: float | None = None
    budget: float | None = None
    time_weight: float = 1.0
    length_cost: float = 0.0
    scaled: bool = True
    most_links: int | None = None


@dataclass
class TollsConfig:
    links: Any = None
    lower: Any = 0.0
    upper: Any = None
    money: bool = False
    objective: str | None = None
    groups: Any = None
    count: int | None = None
    least_revenue: bool = False


@dataclass
class ProjectsConfig:
    path: str | None = None
    budget: float | None = None
    theta: float | None = None
    time_limit: float = 600.0
    gap: float = 1e-6


@dataclass
class CalibrateConfig:
    counts: str | None = None
    turn_counts: str | None = None
    times: str | None = None
    fit: Any = "demand"
    per_link: bool = False
    prior: Any = 0.25
    robust: bool = False
    noise: float = 0.05
    holdout: Any = 0.2


@dataclass
class SignalsConfig:
    junctions: str | None = None
    seconds_per_time_unit: float | None = None
    flow_unit: float | None = None
    cycle: list[float] | None = None
    min_green: float | None = None
    clearance: float | None = None
    saturation_flow: float | None = None
    delay_weight: float = 1.0
    stop_weight: float | None = None
    running_weight: float = 0.0
    spillback_weight: float = 0.0
    period: float = 1.0
    corridor: list[str] | None = None
    blocking: bool | None = None
    reroute: str = "trips"
    check: bool | None = None


@dataclass
class ConvergenceConfig:
    steps: list[int] = field(default_factory=lambda: [40, 60, 80, 100, 120])
    example_steps: int = 1500
    theorem_steps: list[int] = field(default_factory=lambda: [5, 40, 160, 320, 640])
    theorem_iterations: int = 400
    accuracy: float = 0.01


@dataclass
class DiagnosticsConfig:
    every: int = 0


def _no_target() -> dict[str, Any]:
    return {"_target_": None}


@dataclass
class Config:
    experiment: str = "paper"
    iterations: int | None = None
    seed: int = 0
    resume: str | None = None
    threads: int | None = None
    progress: bool = True
    network: NetworkConfig = field(default_factory=NetworkConfig)
    change: ChangeConfig = field(default_factory=ChangeConfig)
    elastic: ElasticConfig = field(default_factory=ElasticConfig)
    scenarios: ScenariosConfig = field(default_factory=ScenariosConfig)
    routes: RoutesConfig = field(default_factory=RoutesConfig)
    layer: LayerConfig = field(default_factory=LayerConfig)
    optimizer: dict[str, Any] = field(default_factory=dict)
    scheduler: dict[str, Any] = field(default_factory=_no_target)
    loss: dict[str, Any] = field(default_factory=_no_target)
    search: SearchConfig = field(default_factory=SearchConfig)
    assign: AssignConfig = field(default_factory=AssignConfig)
    design: DesignConfig = field(default_factory=DesignConfig)
    tolls: TollsConfig = field(default_factory=TollsConfig)
    projects: ProjectsConfig = field(default_factory=ProjectsConfig)
    calibrate: CalibrateConfig = field(default_factory=CalibrateConfig)
    signals: SignalsConfig = field(default_factory=SignalsConfig)
    convergence: ConvergenceConfig = field(default_factory=ConvergenceConfig)
    diagnostics: DiagnosticsConfig = field(default_factory=DiagnosticsConfig)
    output: OutputConfig = field(default_factory=OutputConfig)


def register() -> None:
    ConfigStore.instance().store("schema", Config)
