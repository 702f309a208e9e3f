"""The share of a population that each model explains best (Stephan et al. 2009).

Each neuron follows one of the models, and their shares have a flat Dirichlet prior. Unlike a sum
of scores, no single neuron can decide the outcome.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

SWEEPS, WARM_UP = 4000, 200


class Shares(NamedTuple):
    mean: Float[np.ndarray, " models"]
    ci95: Float[np.ndarray, "models 2"]
    most_common: Float[np.ndarray, " models"]
    """The probability of the largest share, allowing that all may be equal (Rigoux et al. 2014)."""


def model_shares(log_evidence: Float[np.ndarray, "neurons models"], seed: int) -> Shares:
    """By Gibbs sampling. The usual variational answer is too sure where the models are alike."""
    rng, models = np.random.default_rng(seed), log_evidence.shape[1]
    evidence = np.exp(log_evidence - log_evidence.max(1, keepdims=True))
    share, draws, counts = np.full(models, 1 / models), [], []
    for _ in range(WARM_UP + SWEEPS):
        running = np.cumsum(evidence * share, 1)
        followed = (running < running[:, -1:] * rng.random((len(running), 1))).sum(1)
        counts.append(count := 1 + np.bincount(followed, minlength=models))
        draws.append(share := _resplit(rng.dirichlet(count), evidence, rng))
    kept, count = np.array(draws[WARM_UP:]), np.array(counts[WARM_UP:])
    # Savage and Dickey's ratio: the posterior's density at equal shares, over the prior's.
    density = gammaln(count.sum(1)) - gammaln(count).sum(1) - len(evidence) * math.log(models)
    odds = np.exp(density - math.lgamma(models)).mean()
    largest = np.bincount(kept.argmax(1), minlength=models) / SWEEPS
    limits = np.quantile(kept, [0.025, 0.975], axis=0).T
    return Shares(kept.mean(0), limits, (largest + odds / models) / (1 + odds))


def _resplit(share: Any, evidence: Any, rng: np.random.Generator) -> Any:
    """A Metropolis step that divides two models' share anew; Gibbs steps creep between twins."""
    pair, tried = rng.permutation(len(share))[:2], share.copy()
    tried[pair] = share[pair].sum() * rng.dirichlet([1, 1])
    gain = np.log((evidence @ tried) / (evidence @ share)).sum()
    return tried if -rng.exponential() < gain else share
