"""Spreading a spiking network's trials over the local devices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from attnfit.compute.devices import local_devices, map_blocks
from attnfit.compute.trees import stack


def mean_over_trials(run: Callable[[Any], Any], model: Any, precision: str) -> Any:
    """`run(model)`, which must be a mean over its trials, with an equal share on each device.

    A trial's noise depends on its number alone, so the result does not depend on the split.
    """
    devices = max(n for n in range(1, len(local_devices()) + 1) if model.trials % n == 0)
    each = model.trials // devices
    shares = [
        model.replace(trials=each, first_trial=int(model.first_trial) + each * i)
        for i in range(devices)
    ]
    return stack(list(map_blocks(run, shares, precision)), lambda parts: np.mean(parts, axis=0))
