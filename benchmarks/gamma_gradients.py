"""The gamma network's surrogate gradients against finite differences, with their cost and memory.

    python -m benchmarks.gamma_gradients

The surrogate was chosen at the printed conductances with inhibition of 2.3 nS and 10 ms. None of
the points here is that one.
"""

import time

from attnfit.compute.process import configure_process

configure_process()

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

from attnfit.models.spiking.gamma_feedforward.model import GammaFeedforward  # noqa: E402
from attnfit.papers.gamma_feedforward.experiments import BOTH, table_1  # noqa: E402

# Each difference spans this share of the value either way, to stand well clear of the noise.
STEPS = {
    "g_pref_output": 0.04,
    "g_nonpref_output": 0.04,
    "g_pref_interneuron": 0.025,
    "g_nonpref_interneuron": 0.02,
    "g_inhibition": 0.06,
    "tau_inhibition": 0.06,
    "tau_excitation": 0.03,
    "input_rate": 0.03,
    "modulation": 0.4,
    "background_noise": 0.3,
}
POINTS = {
    "printed": {},
    "stronger": {
        "g_pref_output": 1.9,
        "g_nonpref_output": 1.7,
        "g_pref_interneuron": 0.62,
        "g_nonpref_interneuron": 0.9,
        "g_inhibition": 3.0,
        "tau_inhibition": 7.0,
    },
    "weaker": {
        "g_pref_output": 1.5,
        "g_nonpref_output": 1.3,
        "g_pref_interneuron": 0.5,
        "g_nonpref_interneuron": 0.78,
        "g_inhibition": 2.0,
        "tau_inhibition": 12.0,
    },
}
BOTH_STIMULI = table_1()[0][BOTH : BOTH + 1]


@eqx.filter_jit
def rates(values: jax.Array, model: GammaFeedforward) -> jax.Array:
    return model.replace(**dict(zip(STEPS, values, strict=True))).trial_rates(BOTH_STIMULI)[0]


gradient = eqx.filter_jit(jax.grad(lambda values, model: rates(values, model).mean()))


def compare(point: dict[str, float]) -> dict[str, tuple[float, float, float]]:
    """By parameter: the surrogate gradient, the central difference and its standard error."""
    model = GammaFeedforward(trials=64, seed=1, **point)
    values = jnp.array([getattr(model, name) for name in STEPS], float)
    found = {}
    for i, (name, slope) in enumerate(zip(STEPS, gradient(values, model), strict=True)):
        step = jnp.zeros_like(values).at[i].set(STEPS[name] * values[i])
        by_trial = (rates(values + step, model) - rates(values - step, model)) / (2 * step[i])
        error = by_trial.std(ddof=1) / np.sqrt(model.trials)
        found[name] = (float(slope), float(by_trial.mean()), float(error))
    return found


def main() -> None:
    print("d(output rate)/d(parameter), both stimuli: surrogate, finite difference, ratio")
    for label, point in POINTS.items():
        for name, (slope, difference, error) in compare(point).items():
            print(
                f"{label:10}{name:23}{slope:8.1f}{difference:9.1f} ± {error:<5.1f}"
                f"{slope / difference:6.2f}",
                flush=True,
            )
    model = GammaFeedforward(trials=64)
    values, costs = jnp.array([getattr(model, name) for name in STEPS], float), []
    for program in (rates, gradient):
        began = time.process_time()
        jax.block_until_ready(program(values, model))
        costs.append(time.process_time() - began)
    print(f"A gradient by {len(STEPS)} parameters costs {costs[1] / costs[0]:.1f} simulations.")
    for seconds in (2, 200):
        longer = model.replace(duration_ms=1000 * seconds)
        memory = gradient.lower(values, longer).compile().compiled.memory_analysis()
        print(f"Its buffers for 64 trials of {seconds} s: {memory.temp_size_in_bytes / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
