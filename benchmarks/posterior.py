"""The posterior's speed against emcee, and its calibration.

python -m benchmarks.posterior speed [STEPS]
python -m benchmarks.posterior calibration [EXPERIMENTS] [given|learned]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.tools import cpu_seconds
from tests.simulated import ATTENDED, CONTRAST, contrast_gain

WALKERS, BURN_IN = 32, 0.15
PRIORS = {
    "r_max": (30, 0.4), "spontaneous": (8, 0.3), "c50": (0.3, 0.8), "n": (2, 0.3),
    "attention_gain": (1.5, 0.4),
}  # fmt: skip
"""Medians and SDs of the logs. Many such neurons do not saturate, which makes a ridge."""


def speed(steps: str = "2000") -> None:
    """The main job. emcee gets the same priors, the NumPy draft, and a start at the mode.

    Our time includes the search and the exact model's weights, and is taken once compiled.
    """
    import emcee

    from attnfit import Problem
    from attnfit.inference.posterior.predictive import priors_of
    from benchmarks.peer_microcircuit import rates

    problem = Problem("microcircuit", "williford2006")
    problem.fit(seed=1, intervals="posterior")
    seconds, result = cpu_seconds(lambda: problem.fit(intervals="posterior"))
    (fit,), (neuron,), names = result.fits, problem.neurons, problem.space.names
    effective = min(own["effective_draws"] for own in fit.posterior["parameters"].values())
    print(f"attnfit: {effective:.0f} effective draws in {seconds:.1f} CPU s", flush=True)
    priors, c = priors_of(result, 0), problem.conditions

    def log_density(points: np.ndarray) -> np.ndarray:
        inside = ((points >= priors.lower) & (points <= priors.upper)).all(1)
        density = np.full(len(points), -np.inf)
        if inside.any():
            values = dict(zip(names, priors.decode(points[inside]).T, strict=True))
            gain, baseline = (values.pop(name)[:, None] for name in ("gain", "baseline"))
            rate = rates(values, c.contrast[:, 0], c.attended[:, 0], exact=False)
            misfit = (gain * (baseline + (1 - baseline) * rate) - neuron.rate) / neuron.sem
            squares = (misfit**2).sum(1) + (priors.standard(points[inside]) ** 2).sum(1)
            density[inside] = -squares / 2
        return density

    mode, rng = priors.encode(np.array([fit.values[n] for n in names])), np.random.default_rng(0)
    start = mode + 0.02 * priors.width * rng.normal(size=(WALKERS, len(names)))
    moves = {"differential evolution": emcee.moves.DEMove(), "default moves": None}
    for name, move in moves.items():
        sampler = emcee.EnsembleSampler(WALKERS, len(mode), log_density, moves=move, vectorize=True)
        sampler.random_state = np.random.RandomState(0).get_state()
        theirs, _ = cpu_seconds(lambda s=sampler: s.run_mcmc(start, int(steps)))
        chain: Any = sampler.get_chain(discard=int(BURN_IN * int(steps)))
        worth = chain[..., 0].size / emcee.autocorr.integrated_time(chain, tol=0).max()
        limits = np.quantile(chain, [0.025, 0.975], axis=(0, 1))
        ours = priors.encode(np.array([fit.parameters[n].ci95 for n in names]).T)
        print(
            f"emcee, {name}: {worth:.0f} in {theirs:.1f} CPU s; attnfit makes "
            f"{effective / seconds / (worth / theirs):.1f} times as many a second. The 95% limits "
            f"differ by {np.abs((limits - ours) / np.ptp(ours, 0)).max():.0%} of the width at most",
            flush=True,
        )


def calibration(experiments: str = "200", noise: str = "learned") -> dict[str, float]:
    """Simulation-based: the truth, drawn from the prior, should rank uniformly among the draws.

    Each experiment has three trials of each condition. Gives each parameter's p of uniformity.
    """
    from attnfit import Problem

    rng, ranks, failed = np.random.default_rng(0), [], 0
    prior = {name: f"lognormal({median},{sd})" for name, (median, sd) in PRIORS.items()}
    for seed in range(int(experiments)):
        truth = np.array([median * rng.lognormal(0, sd) for median, sd in PRIORS.values()])
        mean = contrast_gain(*truth)
        frame = pd.DataFrame({"contrast": CONTRAST, "attention": ATTENDED})
        if noise == "given":
            frame = frame.assign(rate=rng.normal(mean, 3), sem=3)
        else:
            mean = np.tile(mean, 3)
            frame = pd.concat([frame] * 3).assign(rate=rng.normal(mean, np.sqrt(2 * mean)))
        problem = Problem("contrast-gain", frame, list(PRIORS))
        result = problem.fit(2, seed, "posterior", prior=prior, draws=1000)
        failed += not result.fits[0].converged
        ranks.append((result.draws[0] < truth).mean((0, 1)))
    chances = {}
    for name, own in zip(PRIORS, np.array(ranks).T, strict=True):
        chances[name] = stats.chisquare(np.histogram(own, 10, (0, 1))[0]).pvalue
        print(f"{name}: p = {chances[name]:.2f}; covered {(np.abs(own - 0.5) < 0.475).mean():.1%}")
    print(f"{failed} of {experiments} did not converge")
    return chances


if __name__ == "__main__":
    {"speed": speed, "calibration": calibration}[sys.argv[1]](*sys.argv[2:])
