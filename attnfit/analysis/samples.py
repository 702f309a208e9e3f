"""Checking the arrays that an analysis is given."""

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from attnfit.errors import InputError


def aligned(**arrays: ArrayLike) -> list[Float[np.ndarray, "..."]]:
    """Finite numbers, broadcast to one shape. A message names the argument at fault."""
    numbers = {}
    for name, values in arrays.items():
        try:
            numbers[name] = np.asarray(values, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must hold numbers only.") from None
        if (bad := np.flatnonzero(~np.isfinite(numbers[name]))).size:
            raise InputError(
                f"{name}: entry {bad[0]} is {numbers[name].flat[bad[0]]}. Leave it out of every "
                "argument, or give it a finite value."
            )
    try:
        return list(np.broadcast_arrays(*numbers.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {values.shape}" for name, values in numbers.items())
        raise InputError(
            f"The shapes differ: {shapes}. Give one value of each per point."
        ) from None
