"""Cue, delay and test of the MT–PFC loop, as one differentiable program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from attnfit.compute.programs import program
from attnfit.models.spiking.mt_pfc.network import Grid, State, from_grid
from attnfit.models.spiking.mt_pfc.scenes import Scenes

NETWORKS_ON_CPU = 16
"""About as many as a core's cache holds."""


class Rates(NamedTuple):
    pyramids: Float[Array, "scenes trials area pyramids"]
    """In the counted part of the test."""
    course: Float[Array, "scenes trials ticks sectors"] | None
    """Of MT's pyramids through the delay and the test, for a time course."""


@program
def simulate_scenes(model: Any, scenes: Scenes) -> Rates:
    """An `MtPfc`'s trials. All scenes branch from one cued and one uncued history."""
    timed = scenes.shown_ms is not None
    count, network, t = len(scenes.cued), model.network(), model.periods
    tests = jax.vmap(model.stimulus)(scenes.directions, scenes.shown)
    histories = jnp.array([False, True]) if count > 1 else scenes.cued
    history_of_scene = scenes.cued.astype(int) if count > 1 else jnp.zeros(1, int)
    # Whether a bump starts is all or none, so derivatives begin when the cue has ended.
    fixed, cues = jax.lax.stop_gradient((network, jax.vmap(model.cue, (None, 0))(0.0, histories)))

    def until_delay(seed: Array) -> State:
        def run(cue: Grid) -> State:
            return fixed.run(fixed.start(seed), seed, lambda now: cue * (now >= t.cue), 0, t.delay)[
                0
            ]

        return jax.vmap(run, out_axes=_SHARED_NOISE)(cues)

    def from_delay(seed: Array, states: State) -> Rates:
        def delay(state: State) -> tuple[State, Array | None]:
            blank = jnp.zeros(network.shape)
            return network.run(
                state, seed, lambda _: blank, t.delay, t.test - t.delay, course=timed
            )

        def test(history: Array, current: Grid, shown_ms: Array | None) -> Rates:
            def shown(now: Array) -> Grid:
                if shown_ms is None:
                    return current
                return current * ((now - t.test) * model.tick_ms < shown_ms)

            state = jax.tree.map(lambda x: x[history], states._replace(background=None))
            state = state._replace(background=states.background)
            state, course = network.run(
                state, seed, shown, t.test, t.end - t.test, t.counting - t.test, course=timed
            )
            rates = from_grid(state.spikes)[0] * (1000 / ((t.end - t.counting) * model.tick_ms))
            if before is None or course is None:
                return Rates(rates, None)
            return Rates(rates, jnp.concatenate([before[history], course]))

        states, before = jax.vmap(delay, (_SHARED_NOISE,), (_SHARED_NOISE, 0))(states)
        return jax.vmap(test)(history_of_scene, tests, scenes.shown_ms)

    seeds = model.trial_seeds()
    states = _over_trials(until_delay, model.batch // len(histories), seeds)
    rates = _over_trials(from_delay, model.batch // count, seeds, states)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), rates)


# Every scene of a trial meets the same background, which is therefore drawn once.
_SHARED_NOISE = State(0, None, 0, 0, 0, 0, 0)  # pyright: ignore[reportArgumentType]


def _over_trials(run: Callable[..., Any], most: int, seeds: Array, *rest: Any) -> Any:
    """Map over trials in equal batches, holding one batch's checkpoints at a time."""
    batch = max(n for n in range(1, min(max(most, 1), len(seeds)) + 1) if len(seeds) % n == 0)
    if batch == len(seeds):
        return jax.vmap(run)(seeds, *rest)
    return jax.lax.map(jax.checkpoint(lambda xs: run(*xs)), (seeds, *rest), batch_size=batch)  # pyright: ignore[reportPrivateImportUsage]
