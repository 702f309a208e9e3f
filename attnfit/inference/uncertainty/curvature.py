"""Intervals and identifiability from the Fisher information, in plain words."""

import numpy as np
from jaxtyping import Float

from attnfit.inference.problem.space import Point, Space
from attnfit.inference.records import Estimate

Matrix = Float[np.ndarray, "free free"]

VAGUEST = 1e3
"""The standard deviation, in typical ranges, of a direction on which the data are silent."""
NO_EFFECT = "it has no effect on these responses"
TRADE_OFF = 0.9
"""The correlation from which two parameters are said to trade off."""


def covariance_from(curvature: Matrix, unit: Point, variance: float = 1.0) -> Matrix:
    """The inverse Fisher information, kept finite along directions that the data do not see."""
    scale = np.outer(unit, unit)
    strengths, directions = np.linalg.eigh(curvature * scale / 2)
    seen = np.where(strengths > 1e-14 * strengths[-1], strengths, 0) / variance
    return (directions / (seen + VAGUEST**-2)) @ directions.T * scale


def bound_reached(space: Space, point: Point, unit: Point) -> list[str]:
    """`lower`, `upper` or nothing, for each parameter."""
    at_lower, at_upper = point - space.lower < 1e-5 * unit, space.upper - point < 1e-5 * unit
    pairs = zip(at_lower.tolist(), at_upper.tolist(), strict=True)
    return ["lower" if low else "upper" if high else "" for low, high in pairs]


def identifiability(names: tuple[str, ...], covariance: Matrix, unit: Point) -> list[str]:
    """For each parameter: whether it does nothing, or with which others it trades off."""
    spread = np.sqrt(np.diag(covariance))
    correlation = np.abs(covariance / np.outer(spread, spread)) - np.eye(len(names))
    alone = spread / unit
    if alone.max() > VAGUEST / 10:
        # Its spread if all others were known; large only if the responses ignore it.
        scaled = covariance / np.outer(unit, unit)
        alone = np.abs(np.diag(np.linalg.pinv(scaled, 0, hermitian=True))) ** -0.5
    words, closest = [], np.argsort(-correlation)[:, :3].tolist()
    for i, row in enumerate(correlation.tolist()):
        partners = [names[j] for j in closest[i] if row[j] >= TRADE_OFF]
        if alone[i] > VAGUEST / 10:
            words.append(NO_EFFECT)
        else:
            words.append(f"trades off with {', '.join(partners)}" if partners else "")
    return words


def curvature_estimates(
    space: Space,
    point: Point,
    covariance: Matrix,
    unit: Point,
    quantile: float | Point,
    rivals: Float[np.ndarray, "starts free"],
) -> dict[str, Estimate]:
    """Wald intervals, symmetric in the search's coordinates, where the curvature supports them.

    `rivals` are the offsets of other starts that fit about as well. One far outside an interval
    proves that the curvature misleads on that side.
    """
    reach = quantile * np.sqrt(np.diag(covariance))
    open_low, open_high = point - reach < space.lower, point + reach > space.upper
    rival_low, rival_high = rivals.min(0) < -1.5 * reach, rivals.max(0) > 1.5 * reach
    open_low, open_high = open_low | rival_low, open_high | rival_high
    # A parabola says nothing this far from its vertex.
    undetermined = (open_low & open_high) | (reach > 1.5 * unit)
    values, lows, highs = space.values_at(point + np.outer([0, -1, 1], reach)).tolist()
    bounds, remarks = (
        bound_reached(space, point, unit),
        identifiability(space.names, covariance, unit),
    )
    estimates = {}
    for i, name in enumerate(space.names):
        if bounds[i] or undetermined[i]:
            interval, pressed = (None, None), bounds[i] and remarks[i] != NO_EFFECT
            verdict = f"at its {bounds[i]} bound" if pressed else openness(interval)
        else:
            interval = None if open_low[i] else lows[i], None if open_high[i] else highs[i]
            verdict = openness(interval)
            if rival_low[i] or rival_high[i]:
                far = rivals[np.abs(rivals[:, i]).argmax()]
                verdict += f"; {space.values_at(point + far)[i]:.3g} fits about as well"
        estimates[name] = Estimate(values[i], True, interval, join_notes(verdict, remarks[i]))
    return estimates


def openness(interval: tuple[float | None, float | None]) -> str:
    return {
        (True, True): "not determined by the data",
        (True, False): "not bounded below",
        (False, True): "not bounded above",
        (False, False): "",
    }[interval[0] is None, interval[1] is None]


def join_notes(*notes: str) -> str:
    return "; ".join(note for note in notes if note)
