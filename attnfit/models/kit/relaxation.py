"""Time courses of first-order equations, which need no solver however stiff they are."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from attnfit.data.conditions import Conditions
from attnfit.models.kit.timing import Course, Query, drive, starts_at_rest

PIECES = 96
"""Straight pieces that stand for a goal while the transient moves it."""


def relaxing(model: Any, conditions: Conditions, query: Query) -> Course:
    """A static model: `τ dr/dt = rest + drive · (response − rest) − r`, in closed form."""
    static = dataclasses.replace(conditions, stimulus_ms=None)
    rest = model.resting_response(static)[query.series] if starts_at_rest(conditions) else 0.0
    driven = model.predict(static)[query.series] - rest
    t, tau, fading = query.times, model.tau_ms, model.transient_ms
    on_ms = query.on_ms[query.series]
    shown = jnp.where(t < on_ms, t, on_ms)
    # (exp(−t/fading) − exp(−t/τ)) / (1 − τ/fading), written to hold where the two are equal.
    slow, fast = jnp.where(tau < fading, fading, tau), jnp.where(tau < fading, tau, fading)
    hump = shown / tau * jnp.exp(-shown / slow) * _mean_decay(shown * (1 / fast - 1 / slow))
    share = (model.transient * hump - jnp.expm1(-shown / tau)) * jnp.exp((shown - t) / tau)
    received = shown - model.transient * fading * jnp.expm1(-shown / fading)
    return Course(rest * t + driven * (received - tau * share), rest + driven * share)


def shunting(
    model: Any, goal_and_speed: Callable[[Array], tuple[Array, Array]], query: Query, at_rest: bool
) -> Course:
    """`dy/dt = speed · (goal − y)`, where both depend on the drive.

    It is solved exactly for a goal that is straight between nodes, which crowd where the transient
    changes most. Without a transient, nothing is approximate.
    """
    on_ms, stretch = query.on_ms, 3 * model.transient_ms
    reach = -jnp.expm1(-on_ms / stretch)
    shares = jnp.arange(PIECES, dtype=on_ms.dtype)[:, None] / PIECES
    nodes = jnp.concatenate([-stretch * jnp.log1p(-shares * reach), on_ms[None]])
    length, goals = jnp.diff(nodes, axis=0), goal_and_speed(drive(model, nodes))[0]
    speeds = goal_and_speed(drive(model, nodes[:-1] + length / 2))[1]
    slopes = jnp.diff(goals, axis=0) / length
    rest, resting_speed = goal_and_speed(jnp.zeros_like(on_ms))

    def advance(y: Array, piece: tuple[Array, ...]) -> tuple[Array, Array]:
        kept, added = piece
        return kept * y + added, y

    steps = jnp.exp(-speeds * length), _along(0.0, goals[:-1], slopes, speeds, length).rate
    last, starts = jax.lax.scan(advance, rest * at_rest, steps)
    areas = _along(starts, goals[:-1], slopes, speeds, length).area.cumsum(0)

    # One more piece, without end, is the return to rest.
    ends = (last, rest, 0 * rest, resting_speed)
    pieces = (starts, goals[:-1], slopes, speeds)
    pieces = [jnp.concatenate([own, end[None]]) for own, end in zip(pieces, ends, strict=True)]
    before = jnp.concatenate([0 * rest[None], areas])
    t, series = query.times, query.series
    place = jnp.minimum(-jnp.expm1(-t / stretch) / reach[series] * PIECES, PIECES - 1)
    at = jnp.where(t < on_ms[series], place.astype(jnp.int32), PIECES), series
    start, goal, slope, speed = (each[at] for each in pieces)
    area, rate = _along(start, goal, slope, speed, t - nodes[at])
    return Course(before[at] + area, rate)


def _along(start: Any, goal: Array, slope: Array, speed: Array, t: Array) -> Course:
    """`dy/dt = speed · (goal + slope · t − y)`, from `start`."""
    x = speed * t
    mean, gap = _mean_decay(x), start - goal
    small = jnp.abs(x) < 0.01
    second = jnp.where(small, 1 / 2 - x / 6 + x**2 / 24, (1 - mean) / jnp.where(small, 1, x))
    area = t * (goal + gap * mean + slope * t * (1 / 2 - second))
    return Course(area, goal + gap * jnp.exp(-x) + slope * t * (1 - mean))


def _mean_decay(x: Array) -> Array:
    """(1 − exp(−x)) / x, with its value and slope at 0."""
    small = jnp.abs(x) < 1e-3
    series = 1 - x / 2 + x**2 / 6 - x**3 / 24
    return jnp.where(small, series, -jnp.expm1(-x) / jnp.where(small, 1, x))
