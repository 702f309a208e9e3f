"""Surrogate gradients of the MT–PFC loop against finite differences, and their cost.

    python -m benchmarks.mt_pfc_gradients

The surrogate's two gains were chosen at the paper's values. Both points here are others.
"""

import resource
import sys
import time
from typing import Any

import numpy as np

from attnfit.compute.process import configure_process

POINTS = {
    "weak feedback, strong stimulus": {
        "top_down_e": 0.09,
        "top_down_i": 0.025,
        "stimulus_base_e": 1.15,
        "stimulus_tuned_e": 1.1,
        "mt_ie": 1.55,
        "pfc_ee_nmda": 0.74,
    },
    "strong feedback, weak background": {
        "top_down_e": 0.24,
        "top_down_i": 0.08,
        "mt_background_e": 14,
        "mt_ei_nmda": 0.15,
        "bottom_up": 0.0075,
        "pfc_ie": 3.76,
    },
}
DIFFERENCES = {
    "top_down_e": (0.2, 16),
    "top_down_i": (0.2, 16),
    "stimulus_tuned_e": (0.1, 16),
    "mt_ie": (0.05, 16),
    "mt_ei_nmda": (0.15, 16),
    "bottom_up": (0.4, 64),
    "pfc_ee_nmda": (0.003, 64),
    "pfc_ie": (0.003, 64),
}
"""Each parameter's relative step, and its trials. PFC's bump does not survive long steps."""
TOLERANCE = 0.35


def attended_and_not() -> Any:
    from attnfit import read_table

    return read_table({"direction": [0, 0], "attended_direction": [0, np.nan]}).conditions()


def cost() -> None:
    """First in the process, so that the peak of memory is this gradient's."""
    import equinox as eqx
    import jax

    from attnfit.models.spiking.mt_pfc.model import MtPfc

    conditions = attended_and_not()
    model = MtPfc().specialize(conditions, MtPfc.parameters())
    forward = eqx.filter_jit(lambda model: model.predict(conditions).sum())
    seconds = []
    for program in (forward, eqx.filter_jit(eqx.filter_grad(forward))):
        compiled = program.lower(model).compile()  # pyright: ignore[reportFunctionMemberAccess]
        began = time.process_time()
        jax.block_until_ready(compiled(model))
        seconds.append(time.process_time() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_gb = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(
        f"Reverse mode through 2 s of 16 networks, by every parameter: {seconds[1]:.1f} CPU s, or "
        f"{seconds[1] / seconds[0]:.1f} predictions. The process peaked at {peak_gb:.2f} GB; "
        f"working_bytes allows {model.working_bytes(conditions) / 1e9:.2f} GB for the arrays."
    )


def compare(point: dict[str, float]) -> list[float]:
    """Print the derivatives of MT's mean rate, and give each surrogate's relative error."""
    import equinox as eqx
    import jax
    import jax.numpy as jnp

    from attnfit.models.spiking.mt_pfc.model import MtPfc, holds_bump
    from attnfit.models.spiking.mt_pfc.network import from_grid

    model, conditions = MtPfc(trials=64, seed=2, **point), attended_and_not()[:1]
    t, seeds = model.periods, model.trial_seeds().reshape(-1, 16)

    # Starting a bump is a jump, which no derivative describes, so both sides share their cue.
    @jax.jit
    @jax.vmap
    def after_cue(seed: Any) -> Any:
        network, cue = model.network(), model.cue(0.0, True)
        return network.run(network.start(seed), seed, lambda now: cue * (now >= t.cue), 0, t.delay)

    @eqx.filter_jit
    @eqx.filter_vmap(in_axes=(None, 0, 0))
    def after_test(model: Any, state: Any, seed: Any) -> Any:
        test = model.stimulus(jnp.zeros(1), jnp.ones(1, bool))
        span = t.delay, t.end - t.delay, t.counting - t.delay
        state, _ = model.network().run(state, seed, lambda now: test * (now >= t.test), *span)
        return from_grid(state.spikes)[0] * 1000 / model.count_ms

    @eqx.filter_jit
    def derivatives(model: Any) -> tuple[Any, Any]:
        def rates(values: Any) -> tuple[Any, Any]:
            mt, pfc = model.replace(**values).population_rates(conditions)[1][0].swapaxes(0, 1)
            return mt.mean(-1), pfc

        return jax.jacfwd(rates, has_aux=True)({name: getattr(model, name) for name in DIFFERENCES})

    def shown(x: Any) -> str:
        return f"{x.mean():9.1f} ±{x.std(ddof=1) / np.sqrt(len(x)):5.1f}"

    batches, errors = [(after_cue(batch)[0], batch) for batch in seeds], []
    surrogates, pfc = derivatives(model.replace(trials=8, seed=3))
    for name, (share, trials) in DIFFERENCES.items():
        value = float(getattr(model, name))
        up, down = (
            np.concatenate([after_test(moved, *batch) for batch in batches[: trials // 16]])
            for moved in (model.replace(**{name: value * (1 + step)}) for step in (share, -share))
        )
        held = holds_bump(up[:, 1]) & holds_bump(down[:, 1])
        differences = (up - down)[held, 0].mean(-1) / (2 * share * value)
        surrogate = np.asarray(surrogates[name])[holds_bump(np.asarray(pfc))]
        enough = held.sum() >= 8
        errors.append(surrogate.mean() / differences.mean() - 1 if enough else np.nan)
        print(f"{name:18}{shown(differences)}{shown(surrogate)}{errors[-1]:+9.0%}{held.sum():8}")
    return errors


def main() -> None:
    configure_process()
    cost()
    errors = []
    for label, point in POINTS.items():
        print(f"\n{label}\n{'':18}{'differences':>16}{'surrogate':>16}{'error':>9}{'trials':>8}")
        errors += compare(point)
    if not np.abs(errors).max() <= TOLERANCE:
        raise SystemExit(
            f"A surrogate gradient is over {TOLERANCE:.0%} off, or has too few trials."
        )


if __name__ == "__main__":
    main()
