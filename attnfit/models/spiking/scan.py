"""The time loop, in memory that reverse-mode derivatives can afford."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

State = TypeVar("State")


def checkpointed_scan(
    step: Callable[[State, Int[Array, ""]], tuple[State, Any]],
    state: State,
    steps: int,
    *,
    every: int,
    first: int | Int[Array, ""] = 0,
) -> tuple[State, Any]:
    """`lax.scan` of `step(state, number)` over `steps` numbers from `first`.

    Reverse mode keeps one state in `every` and recomputes the steps between, so it holds
    `steps / every` states and the intermediate values of `every` steps.
    """
    blocks, rest = divmod(steps, every)

    def run(state: State, start: Int[Array, ""], length: int) -> tuple[State, Any]:
        return jax.lax.scan(step, state, start + jnp.arange(length, dtype=jnp.int32))

    start = jnp.asarray(first, jnp.int32)
    if blocks == 0:
        return run(state, start, rest)
    block = jax.checkpoint(lambda state, start: run(state, start, every), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    state, outputs = jax.lax.scan(block, state, start + every * jnp.arange(blocks, dtype=jnp.int32))
    outputs = jax.tree.map(lambda x: x.reshape(blocks * every, *x.shape[2:]), outputs)
    if rest:
        state, last = run(state, start + blocks * every, rest)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, last)
    return state, outputs
