"""`--pooled` against NUTS on the whole hierarchical model, for 20 simulated Lee-Maunsell neurons.

python -m benchmarks.pooled_full
"""

from typing import Any

import numpy as np

from benchmarks.pooled_designs import CENTRES, draw_neurons, recording
from benchmarks.tools import configure_process

NEURONS, DRAWS = 20, 2000
FREE = "r_max", "c50", "u", "alpha", "beta"


def compare_with_nuts() -> dict[str, tuple[float, float]]:
    """For each quantity: how far the medians differ, in SDs, and the ratio of the 95% widths."""
    configure_process()
    import blackjax
    import jax
    import jax.numpy as jnp

    from attnfit import Problem, computing_in
    from attnfit.inference.population.hierarchy import Hierarchy
    from attnfit.inference.population.sites import assign_roles

    rng = np.random.default_rng(0)
    frame = recording(rng, draw_neurons(rng, NEURONS, 0.5, FREE))
    fixed = {name: value for name, value in CENTRES.items() if name not in FREE}
    problem = Problem("lee-maunsell", frame, FREE, fixed, noise="poisson")
    ours: Any = problem.fit(4, pooled=True).pooling
    roles = assign_roles(problem, problem.members(range(NEURONS)), {})
    priors = Hierarchy(roles.centres, roles.chart.log[1:], roles.origin, roles.unit, 1, 1)
    counts, conditions = frame["count"].to_numpy().reshape(NEURONS, -1), problem.conditions_of(0)
    least, most = np.log(problem.space.bounds[1:]).T

    def log_density(position: Any) -> Any:
        unknowns, scores, log_amplitude = position
        population, log_prior = priors.unfold(unknowns)
        own = population.centre + scores @ jnp.linalg.cholesky(population.between).T
        logs = jnp.column_stack(
            [log_amplitude, (roles.origin + roles.unit * own).clip(least, most)]
        )
        models = lambda row: problem.model.replace(**dict(zip(FREE, jnp.exp(row), strict=True)))  # noqa: E731
        mean = jax.vmap(lambda row: models(row).predict(conditions))(logs)
        return log_prior - (scores**2).sum() / 2 + (counts * jnp.log(mean) - mean).sum()

    with computing_in():
        start = priors.first_guess(np.log([CENTRES[name] for name in FREE[1:]]))
        start = start, np.zeros((NEURONS, len(FREE) - 1)), np.log(counts.max(1))
        warm_up = blackjax.window_adaptation(blackjax.nuts, log_density, max_num_doublings=6)
        (state, tuned), _ = warm_up.run(jax.random.key(0), start, 400)
        step = blackjax.nuts(log_density, **tuned).step

        def draw(state: Any, key: Any) -> Any:
            state, _ = step(key, state)
            return state, priors.unfold(state.position[0])[0]

        _, full = jax.device_get(
            jax.lax.scan(draw, state, jax.random.split(jax.random.key(1), DRAWS))
        )
    spread, pairs = np.sqrt(np.diagonal(full.between, axis1=1, axis2=2)), {}
    for i, name in enumerate(FREE[1:]):
        centre = roles.origin[i] + roles.unit[i] * full.centre[:, 0, i]
        pairs[f"{name} centre"] = np.log(ours["draws"][f"{name}_centre"]), centre
        pairs[f"{name} spread"] = ours["draws"][f"{name}_spread"], roles.unit[i] * spread[:, i]
    correlation = full.between[:, 2, 3] / spread[:, 2] / spread[:, 3]
    pairs["alpha with beta"] = ours["draws"]["alpha_beta_correlation"], correlation
    found = {}
    for name, both in pairs.items():
        a, b = (np.quantile(draws, [0.025, 0.5, 0.975]) for draws in both)
        found[name] = (a[1] - b[1]) / both[1].std(), np.ptp(a) / np.ptp(b)
    return found


if __name__ == "__main__":
    for quantity, (shift, width) in compare_with_nuts().items():
        print(f"{quantity}: median off by {shift:+.2f} SD; interval {width:.2f} times as wide")
