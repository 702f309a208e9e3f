"""Running the gamma network's trials in batches, and differentiating them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from attnfit.compute.programs import program
from attnfit.data.conditions import Conditions
from attnfit.models.spiking.gamma_feedforward.network import (
    INTERNEURONS,
    Activity,
    Drive,
    Plan,
    Pulse,
    Wiring,
    run_network,
)

_AFTER_INTERNEURONS = frozenset(
    {"g_pref_output", "g_nonpref_output", "g_inhibition", "deep_inhibition", "tau_inhibition"}
)


@program
def run_trials(
    inputs: tuple[Wiring, Drive, Pulse | None],
    plan: Plan,
    seed: Array,
    first: Array,
    trials: int,
    batch: int,
    traces: bool,
) -> Activity:
    wiring, drive, pulse = inputs
    numbers = jnp.arange(math.ceil(trials / batch) * batch, dtype=jnp.uint32).reshape(-1, batch)
    batches = jax.lax.map(
        lambda n: run_network(wiring, drive, plan, seed, n, traces, pulse), first + numbers
    )

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, *x.shape[3:])[:, :trials]

    return jax.tree.map(joined, batches)


def _both_cells(model: Any, conditions: Conditions) -> Float[Array, "2 conditions trials *ms"]:
    activity = model.run(conditions, traces=conditions.time is not None)
    if (traces := activity.traces) is None:
        return jnp.stack(activity[:2])
    each = traces.output_spikes.mean(2), traces.interneuron_spikes / INTERNEURONS
    return 1000 * jnp.stack(each)


cell_rates = eqx.filter_custom_jvp(_both_cells)
"""The output cell's and the interneurons' rates; for a time course, in each millisecond."""


@cell_rates.def_jvp
def _cell_rates_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Carry the Jacobian along with the simulation, so that neither mode stores its past.

    The 40 interneurons carry only the derivatives by parameters that can reach them.
    """
    (model, conditions), change = primals, tangents[0]
    moving = [name for name in model.parameters() if getattr(change, name) is not None]
    moving = [name for name in moving if name != "latency_ms"]
    late = [name for name in moving if name in _AFTER_INTERNEURONS]
    early = [name for name in moving if name not in late]

    def differentiate(names: list[str], inner: Callable[[Any], Any], model: Any) -> Any:
        def at(values: Array) -> Any:
            found = inner(model.replace(**dict(zip(names, values, strict=True))))
            return found[0], found

        if not names:
            return inner(model)
        values = jnp.array([getattr(model, name) for name in names], float)
        jacobian, (rates, others) = jax.jacfwd(at, has_aux=True)(values)
        return rates, others | {name: jacobian[..., i] for i, name in enumerate(names)}

    def plain(model: Any) -> Any:
        return _both_cells(model, conditions), {}

    rates, slopes = differentiate(early, partial(differentiate, late, plain), model)
    terms = (slopes[name] * getattr(change, name).astype(rates.dtype) for name in moving)
    return rates, sum(terms, jnp.zeros_like(rates))
