"""How a fit is run, as opposed to what is fitted."""

from dataclasses import dataclass
from typing import Any

from attnfit.compute.precision import PRECISIONS
from attnfit.errors import InputError, unknown

INTERVALS = ("curvature", "profile", "bootstrap")
DEFAULT_STEPS = 300
MOST_STARTS = 100_000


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

    def __post_init__(self) -> None:
        if self.intervals not in INTERVALS:
            raise unknown("kind of interval", self.intervals, INTERVALS)
        if self.precision not in PRECISIONS:
            raise unknown("precision", self.precision, PRECISIONS)
        least = {"starts": 1, "seed": 0, "resamples": 40, "steps": 1}
        for name, smallest in least.items():
            if getattr(self, name) < smallest:
                raise InputError(f"{name} is {getattr(self, name)}. Use {smallest} or more.")
        if self.starts > MOST_STARTS:
            raise InputError(f"starts is {self.starts}. Use {MOST_STARTS} or fewer.")
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance}. Use a share such as 1e-6.")

    @property
    def steps(self) -> int:
        return DEFAULT_STEPS if self.max_steps is None else self.max_steps
