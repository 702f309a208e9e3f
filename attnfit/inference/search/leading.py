"""A user's Optax optimizer, as a step of the compiled descents."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from attnfit.errors import InputError
from attnfit.inference.problem.objective import Objective


def first_state(optimizer: Any, origin: Any) -> Any:
    """The optimizer's state at a start, in arrays that the host can hold."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"{optimizer!r} is not an Optax optimizer. Give one such as optax.adam(0.02)."
        )
    return jax.device_get(_without_keys(optimizer.init(jnp.asarray(origin))))


def stepper(optimizer: Any, objective: Objective, data: Any) -> Callable[..., tuple[Array, Any]]:
    """From the lanes' descents, losses, gradients and curvatures to their updates and states."""
    import optax

    def step(data: Any, d: Any, loss: Array, gradient: Array, curvature: Array) -> Any:
        @jax.custom_jvp
        def loss_at(offset: Array) -> Array:
            """For line searches, such as that of L-BFGS."""
            return evaluate(offset).loss

        @loss_at.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            there, point = evaluate(*primals), d.start + primals[0] * d.unit
            inside = (d.lower <= point) & (point <= d.upper)
            return there.loss, jnp.where(inside, there.gradient * d.unit, 0) @ tangents[0]

        def evaluate(offset: Array) -> Any:
            return objective.evaluate(jnp.clip(d.start + offset * d.unit, d.lower, d.upper), data)

        state = jax.tree.map(
            lambda like, raw: jax.random.wrap_key_data(raw) if _is_key(like) else raw,
            jax.eval_shape(optimizer.init, d.offset),
            d.optimizer,
        )
        lower, upper = (d.lower - d.start) / d.unit, (d.upper - d.start) / d.unit
        # A line search refuses any further argument that its function does not take.
        value_fn = lambda offset, curvature=None, lower=None, upper=None: loss_at(offset)  # noqa: E731
        given = {"value": loss, "grad": gradient, "value_fn": value_fn, "curvature": curvature}
        update, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, d.offset, lower=lower, upper=upper, **given
        )
        as_before = lambda new, old: jnp.asarray(new, old.dtype)  # noqa: E731
        return as_before(update, d.offset), jax.tree.map(
            as_before, _without_keys(state), d.optimizer
        )

    return lambda *lanes: jax.vmap(step, (0, -1, -1, -1, -1), -1)(data, *lanes)


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _without_keys(state: Any) -> Any:
    return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, state)
