"""Reading a response and its integral at any time, from its values at a solver's steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from attnfit.data.conditions import Conditions
from attnfit.models.kit.timing import Course, Query

SAMPLES = 1024
"""Times at which a model's own `time_course` is read."""

AtNodes = Float[Array, "nodes conditions"]


class Trace(NamedTuple):
    """A response at rising times from 0. Nodes that a solver left unused are at infinity."""

    nodes: Float[Array, " nodes"]
    area: AtNodes
    rate: AtNodes
    slope: AtNodes

    @classmethod
    def of(cls, nodes: Float[Array, " nodes"], rate: AtNodes, slope: AtNodes) -> "Trace":
        h = jnp.diff(nodes)[:, None]
        areas = h * (rate[:-1] + rate[1:]) / 2 - h**2 * jnp.diff(slope, axis=0) / 12
        return cls(nodes, jnp.concatenate([0 * rate[:1], areas.cumsum(0)]), rate, slope)

    def at(self, series: Array, times: Array) -> Course:
        """Quintic Hermite interpolation of the area; the rate is its derivative."""
        last = jnp.isfinite(self.nodes).sum() - 1
        after = jnp.clip(jnp.searchsorted(self.nodes, times), 1, last)
        (q0, r0, s0), (q1, r1, s1) = (
            [each[node, series] for each in self[1:]] for node in (after - 1, after)
        )
        h = self.nodes[after] - self.nodes[after - 1]
        x, s0, s1 = (times - self.nodes[after - 1]) / h, s0 * h, s1 * h
        square, cube = 3 * (r1 - r0) - 2 * s0 - s1, 2 * (r0 - r1) + s0 + s1
        missed = (q1 - q0) / h - (r0 + r1) / 2 + (s1 - s0) / 12
        mean = r0 + x * (s0 / 2 + x * (square / 3 + x * cube / 4))
        area = q0 + h * x * (mean + missed * x**2 * (10 + x * (6 * x - 15)))
        rate = r0 + x * (s0 + x * (square + x * cube)) + 30 * missed * (x * (1 - x)) ** 2
        return Course(area, rate)


class Phase(NamedTuple):
    """A stretch without a jump in the input: while it is on, or after.

    Conditions whose stretches differ in length run at different paces, so that all end together.
    """

    on: Float[Array, ""]
    start_ms: Float[Array, " conditions"]
    length_ms: Float[Array, ""]
    """That of the longest."""
    pace: Float[Array, " conditions"]

    def read(self, trace: Trace, query: Query) -> Course:
        """This phase's part of the course, from a trace in the common time."""
        pace, since = self.pace[query.series], query.times - self.start_ms[query.series]
        common = since / jnp.where(pace > 0, pace, 1)
        common = jnp.where(since < 0, 0, jnp.where(common > self.length_ms, self.length_ms, common))
        area, rate = trace.at(query.series, common)
        current = (query.times <= query.on_ms[query.series]) == (self.on > 0)
        return Course(pace * area, jnp.where(current, rate, 0))


def phases(query: Query) -> tuple[Phase, Phase]:
    def phase(on: float, start_ms: Array, lengths: Array) -> Phase:
        longest = jnp.maximum(lengths.max(), 0.1)
        return Phase(jnp.asarray(on, lengths.dtype), start_ms, longest, lengths / longest)

    on_ms = query.on_ms
    return phase(1, 0 * on_ms, on_ms), phase(0, on_ms, query.until_ms - on_ms)


def sampled(model: Any, conditions: Conditions, query: Query) -> Course:
    """From a model's own `time_course`, which finds `stimulus_ms` in its conditions."""
    nodes = query.until_ms * jnp.linspace(0, 1, SAMPLES, dtype=query.until_ms.dtype) ** 1.5
    rate = model.time_course(conditions, nodes).T
    slope = jnp.asarray(jnp.gradient(rate, axis=0)) / jnp.asarray(jnp.gradient(nodes))[:, None]
    return Trace.of(nodes, rate, slope).at(query.series, query.times)
