"""How a fit is run, as opposed to what is fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from attnfit.compute.precision import PRECISIONS
from attnfit.errors import InputError, unknown

INTERVALS = ("curvature", "profile", "bootstrap", "posterior")
DEFAULT_STEPS = 300
LIMITS = {
    "starts": (1, 100_000),
    "seed": (0, 2**63 - 1),
    "resamples": (40, 100_000),
    "max_steps": (1, 1_000_000),
    "draws": (400, 20_000),
}


@dataclass(frozen=True)
class FitOptions:
    starts: int = 16
    seed: int = 0
    intervals: str = "curvature"
    resamples: int = 400
    """How many times the bootstrap refits."""
    max_steps: int | None = None
    """For each start; None leaves it to the fitting method."""
    tolerance: float = 1e-6
    """The share of the loss that a further step may promise at convergence."""
    precision: str = "float64"
    optimizer: Any = None
    """An Optax optimizer to run from each start, before the final convergence."""
    prior: Mapping[str, str] | None = None
    """Priors by parameter, such as `{"c50": "lognormal(0.2,1)"}`."""
    pooled: bool = False
    """Whether the neurons are fitted as one population."""
    draws: int = 2000
    """How many draws stand for a posterior."""
    stop_early: bool = False
    """Whether `starts` is only a limit: a search then ends once enough starts confirm its best."""

    def __post_init__(self) -> None:
        if self.intervals not in INTERVALS:
            raise unknown("kind of interval", self.intervals, INTERVALS)
        if self.precision not in PRECISIONS:
            raise unknown("precision", self.precision, PRECISIONS)
        for name, (least, most) in LIMITS.items():
            if (count := getattr(self, name)) is not None and count < least:
                raise InputError(f"{name} is {count}. Use {least} or more.")
            if count is not None and count > most:
                raise InputError(f"{name} is {count}. Use {most} or fewer.")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance}. Use a share such as 1e-6.")

    @property
    def steps(self) -> int:
        return DEFAULT_STEPS if self.max_steps is None else self.max_steps

    @property
    def has_priors(self) -> bool:
        return bool(self.prior or self.pooled or self.intervals == "posterior")
