"""What spiking networks add to the model interface: seeds, trials and a time step."""

from collections.abc import Collection
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
import psutil
from jaxtyping import Array, Float, UInt32

from attnfit.data.conditions import Conditions
from attnfit.errors import InputError
from attnfit.models.kit.base import Model, Scalar
from attnfit.models.kit.parameters import setting


def _as_seed(seed: Any) -> Any:
    if isinstance(seed, jax.Array):
        return seed.astype(np.uint32)
    return np.asarray(int(seed) % 2**32, np.uint32)


class SpikingModel(Model):
    """A network whose response is a mean over simulated trials.

    Write `trial_rates` and `working_bytes`. Rates depend on nothing but the parameters, the
    settings and `seed`, and all conditions meet the same random numbers, so that differences
    between them are less noisy than the rates themselves.
    """

    stochastic: ClassVar[bool] = True
    precision: ClassVar[str] = "float32"
    largest_safe_dt_ms: ClassVar[float] = 0.1
    """The longest step at which the network's results are known to hold."""

    seed: UInt32[Array, ""] = eqx.field(default=0, converter=_as_seed)
    """Traced like a parameter, so a new seed compiles nothing."""
    first_trial: UInt32[Array, ""] = eqx.field(default=0, converter=_as_seed, repr=False)
    """The number of the first trial, so that a run can be split between devices."""
    trials: int = setting(8, about="simulated trials per condition", bounds=(1, 1e6))
    dt_ms: float = setting(0.1, unit="ms", about="time step", bounds=(0.005, 1.0))

    def with_seed(self, seed: int | UInt32[Array, ""]) -> Self:
        return self.replace(seed=seed)

    def trial_rates(self, conditions: Conditions) -> Float[Array, "conditions trials"]:
        """Spikes per second in each trial, with surrogate derivatives in both modes."""
        raise NotImplementedError(f"{type(self).__name__} needs a method trial_rates")

    def predict(self, conditions: Conditions) -> Float[Array, " conditions"]:
        return self.trial_rates(conditions).mean(-1)

    def response(self, condition: Conditions) -> Scalar:
        return self.predict(condition[None])[0]

    def steps(self, duration_ms: float) -> int:
        """The whole number of time steps nearest to a duration."""
        return round(duration_ms / self.dt_ms)

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        require_memory(self.working_bytes(conditions), f"Simulating {self.label()}")
        return self

    def notices(self, conditions: Conditions) -> list[str]:
        if self.dt_ms <= self.largest_safe_dt_ms:
            return []
        return [
            f"dt_ms={self.dt_ms:g} is too long a step for {self.label()}: its rates then depend "
            f"on the step. Use {self.largest_safe_dt_ms:g} or less for results that you report."
        ]


def require_memory(needed_bytes: float, job: str) -> None:
    """Refuse a job before it starts, rather than have the system end it halfway."""
    available = psutil.virtual_memory().available
    if needed_bytes > available:
        raise InputError(
            f"{job} would need about {needed_bytes / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. Ask for fewer trials (--set trials=N), fewer "
            "conditions or a shorter run."
        )
