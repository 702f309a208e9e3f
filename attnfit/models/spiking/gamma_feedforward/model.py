"""Zeitler, Fries & Gielen (2008), J Comput Neurosci 25:89: attention as gamma synchrony.

Two populations of Poisson cells, for the preferred and the non-preferred stimulus, excite an
output cell and the 40 interneurons that inhibit it. Attention deepens the gamma-band modulation
of a stimulus's input, and changes no mean rate and no synapse.
"""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from attnfit.data.conditions import Conditions
from attnfit.errors import InputError
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.parameters import parameter, setting
from attnfit.models.spiking.base import SpikingModel, require_memory
from attnfit.models.spiking.gamma_feedforward.network import (
    HIGHEST_INPUT_HZ,
    INTERNEURONS,
    Activity,
    Drive,
    Plan,
    Wiring,
    run_network,
)

FITTED = {
    "g_pref_output": 1.7112,
    "g_nonpref_output": 1.5381,
    "g_pref_interneuron": 0.5162,
    "g_nonpref_interneuron": 0.8761,
    "g_inhibition": 3.1013,
    "deep_inhibition": 0.8910,
    "tau_inhibition": 7.5973,
}
"""The fit to the paper's Table 1 that is kept in fits/reference/zeitler2008."""

# Trials that run at once: XLA's loops over fewer are up to twice as slow.
_BATCH = 32
_AFTER_INTERNEURONS = frozenset(
    {"g_pref_output", "g_nonpref_output", "g_inhibition", "deep_inhibition", "tau_inhibition"}
)


def _conductance(default: float, symbol: str, about: str, free_when: str | tuple[()]) -> Any:
    return parameter(
        default,
        (default / 10, default * 5),
        unit="nS",
        symbol=symbol,
        about=f"peak conductance, {about}",
        typical=(0.85 * default, 1.15 * default),
        log=True,
        free_when=free_when,
    )


def _modulation(default: float, symbol: str, about: str, free_when: str | tuple[()]) -> Any:
    return parameter(
        default,
        (0, 30),
        unit="spikes/s",
        symbol=symbol,
        about=f"depth of the gamma modulation of {about} stimulus's input",
        typical=(default / 2, default * 2),
        free_when=free_when,
    )


class GammaFeedforward(SpikingModel):
    """Hodgkin-Huxley feedforward network in which attention is gamma synchrony (Zeitler 2008).

    The defaults are the printed values; `GammaFeedforward.fitted()` has those that fit Table 1.
    Two optional columns of a table hold 0 or 1: `interneuron` asks for the interneurons' rate
    instead of the output cell's, and `deep_modulation` for the paper's second regime, with twice
    the modulation and weaker inhibition.
    """

    name: ClassVar[str] = "gamma-feedforward"
    expresses: ClassVar[frozenset[str]] = frozenset({"contrast", "feature", "pairs", "attention"})
    optional_columns: ClassVar[tuple[str, ...]] = ("interneuron", "deep_modulation")
    largest_safe_dt_ms: ClassVar[float] = 0.1

    g_pref_output: Scalar = _conductance(1.71, "gpY", "preferred input to output cell", "always")
    g_nonpref_output: Scalar = _conductance(
        1.52, "gnpY", "non-preferred input to output cell", "feature"
    )
    g_pref_interneuron: Scalar = _conductance(0.55, "gpint", "preferred input to interneuron", ())
    g_nonpref_interneuron: Scalar = _conductance(
        0.84, "gnpint", "non-preferred input to interneuron", ()
    )
    g_inhibition: Scalar = _conductance(4.5, "ginh", "interneuron to output cell", "pairs")
    # fmt: off
    deep_inhibition: Scalar = parameter(
        3.8 / 4.5, (0.1, 3), about="factor on g_inhibition where deep_modulation is 1",
        typical=(0.7, 1), log=True, free_when=())
    tau_inhibition: Scalar = parameter(
        5, (1, 40), unit="ms", symbol="τi", about="time to peak of inhibitory synapses",
        typical=(4, 12), log=True, free_when=())
    tau_excitation: Scalar = parameter(
        2, (0.5, 10), unit="ms", symbol="τe", about="time to peak of excitatory synapses",
        typical=(1.8, 2.2), log=True, free_when=())
    background_noise: Scalar = parameter(
        1, (0, 4), about="factor on the standard deviations of all background conductances",
        typical=(0.7, 1.5), free_when=())
    input_rate: Scalar = parameter(
        20, (0, 60), unit="spikes/s", symbol="r",
        about="mean rate of an input cell whose stimulus is at full contrast", typical=(17, 23),
        free_when=())
    spontaneous_input: Scalar = parameter(
        3, (0, 20), unit="spikes/s", about="rate of an input cell without a stimulus",
        typical=(1, 6), free_when=())
    modulation: Scalar = _modulation(6, "Am", "an unattended", ())
    modulation_attended: Scalar = _modulation(8, "Amatt", "the attended", "attention")
    preferred: Scalar = parameter(
        0, (-360, 360), unit="deg", about="preferred direction or orientation", typical=(-45, 45),
        scale="angle", free_when="tuning")

    parameter_set: str = setting(
        "printed", about="values to start from: the paper's, or those fitted to its Table 1",
        choices=("printed", "fitted"))
    trials: int = setting(32, about="simulated trials per condition", bounds=(1, 1e6))
    output_cells: int = setting(
        8, about="copies of the output cell that share a trial's interneurons", bounds=(1, 1000))
    duration_ms: int = setting(
        2048, unit="ms", about="length of a trial, after settling", bounds=(1, 1e6))
    settle_ms: int = setting(200, unit="ms", about="start of a trial, dropped", bounds=(0, 1e4))
    delay_ms: float = setting(2.0, unit="ms", about="delay of inhibition", bounds=(0, 100))
    # fmt: on
    distinct: int | None = eqx.field(default=None, static=True)
    """How many different simulations the conditions need; `specialize` counts them."""

    @classmethod
    def fitted(cls, **values: Any) -> Self:
        """The network with the values that were fitted to the paper's Table 1."""
        return cls().with_values({"parameter_set": "fitted", **values})

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Naming a `parameter_set` loads its values; any others given here go on top."""
        model = super().with_values(values)
        if "parameter_set" not in map(self.resolve, values):
            return model
        printed = {name: self.parameters()[name].default for name in FITTED}
        chosen = FITTED if model.parameter_set == "fitted" else printed
        return super().with_values({**chosen, **values})

    def drive(self, conditions: Conditions) -> Drive:
        """Eq. 1. A stimulus between the preferred feature and its opposite drives both inputs."""
        c = conditions
        match = (1 + jnp.cos(2 * jnp.pi * (c.feature - self.preferred) / c.period[:, None])) / 2
        share = jnp.stack([match, 1 - match]) * c.contrast
        depth = self.modulation + (self.modulation_attended - self.modulation) * c.attended
        return Drive(
            mean=self.spontaneous_input
            + (self.input_rate - self.spontaneous_input) * share.sum(-1),
            depth=share * depth * (1 + _flag(c, "deep_modulation"))[:, None],
        )

    def wiring(self, conditions: Conditions) -> Wiring:
        deep = _flag(conditions, "deep_modulation")
        return Wiring(
            to_interneurons=(self.g_pref_interneuron, self.g_nonpref_interneuron),
            to_output=(self.g_pref_output, self.g_nonpref_output),
            inhibition=self.g_inhibition * (1 + (self.deep_inhibition - 1) * deep),
            tau_excitation=self.tau_excitation,
            tau_inhibition=self.tau_inhibition,
            background_noise=self.background_noise,
        )

    def plan(self) -> Plan:
        per_ms = self.steps(1.0)
        if not math.isclose(per_ms * self.dt_ms, 1, rel_tol=1e-3):
            raise InputError(
                f"dt_ms={self.dt_ms:g}: {self.label()} needs a whole number of steps in a "
                "millisecond. Use a step such as 0.1, 0.05 or 0.025."
            )
        return Plan(
            per_ms, self.steps(self.delay_ms), self.settle_ms, self.duration_ms, self.output_cells
        )

    def run(self, conditions: Conditions, traces: bool = False) -> Activity:
        """Each trial's rates; with `traces`, also spikes, rhythm and voltage by the millisecond."""
        return self.run_with(self.wiring(conditions), self.drive(conditions), traces)

    def run_with(self, wiring: Wiring, drive: Drive, traces: bool = False) -> Activity:
        """`run` for inputs that no table describes."""
        if traces:
            conditions, stimuli = drive.depth.shape[1:]
            samples = ((2 + self.output_cells) * conditions + stimuli) * self.trials
            samples *= self.settle_ms + self.duration_ms
            require_memory(12 * samples, f"Recording traces of {self.label()}")
        wiring, drive = jax.tree.map(lambda x: jnp.asarray(x, float), (wiring, drive))
        seed, first = jnp.asarray(self.seed), jnp.asarray(self.first_trial)
        return _run(wiring, drive, self.plan(), seed, first, self.trials, traces)

    def trial_rates(self, conditions: Conditions) -> Float[Array, "conditions trials"]:
        n = len(conditions)
        if self.distinct is None or self.distinct >= n:
            rates, place = _rates(self, conditions), jnp.arange(n)
        else:
            twin = _first_twins(conditions)
            is_first = twin == jnp.arange(n)
            chosen = jnp.nonzero(is_first, size=self.distinct)[0]
            rates = _rates(self, jax.tree.map(lambda x: jnp.asarray(x)[chosen], conditions))
            place = (jnp.cumsum(is_first) - 1)[twin]
        # A condition beyond those that `specialize` counted comes out as NaN.
        output, interneuron = jnp.take(rates, place, axis=1)
        return jnp.where(_flag(conditions, "interneuron")[:, None] > 0, interneuron, output)

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        """Rows that differ only in the cell that they read share one simulation."""
        self.plan()
        if self.parameter_set == "fitted" and all(
            getattr(self, name) == self.parameters()[name].default for name in FITTED
        ):
            raise InputError(
                "This model is labelled parameter_set=fitted but holds the printed values. "
                "Make it with GammaFeedforward.fitted(), which loads them."
            )
        for column in self.optional_columns:
            values = np.asarray(conditions.extra.get(column, 0.0))
            if (bad := values[(values != 0) & (values != 1)]).size:
                raise InputError(
                    f"Column '{column}' holds {bad[0]:g}, and {self.label()} reads it as a "
                    "switch. Use 0 or 1, or rename the column."
                )
        super().specialize(conditions, varying)
        return self.replace(distinct=len(np.unique(_first_twins(conditions))))

    def working_bytes(self, conditions: Conditions) -> int:
        # Trials run in batches, and a cell has its state and a millisecond's inputs.
        cells = (INTERNEURONS + self.output_cells) * min(self.trials, _BATCH)
        return 8 * len(conditions) * ((20 + 3 * self.steps(1.0)) * cells + 4 * self.trials)

    def notices(self, conditions: Conditions) -> list[str]:
        found = super().notices(conditions)
        contrast = np.asarray(conditions.contrast)
        if ((contrast > 0) & (contrast < 1)).any():
            found.append(
                f"The paper behind {self.label()} has no contrast: here, a stimulus's input rate "
                "and modulation are proportional to it."
            )
        turns = 2 * (np.asarray(conditions.feature) - float(self.preferred))
        turns = turns / np.asarray(conditions.period)[:, None]
        if (abs(turns - turns.round())[contrast > 0] > 1e-3).any():
            found.append(
                f"The paper behind {self.label()} has only a preferred and a non-preferred "
                "stimulus: here, one in between is shared among the two inputs by a cosine."
            )
        mean, depth = self.drive(conditions)
        if (peak := float((mean + 2 * jnp.linalg.norm(depth, axis=-1)).max())) > HIGHEST_INPUT_HZ:
            found.append(
                f"Input rates reach {peak:.0f} spikes/s, and above {HIGHEST_INPUT_HZ:.0f} some "
                "input spikes are lost. Lower input_rate or the modulation."
            )
        if self.settle_ms < 100:
            found.append(
                f"settle_ms={self.settle_ms} leaves the onset transient in the rates. Use 200."
            )
        seconds = self.trials * self.duration_ms / 1000
        # Measured for both stimuli: the output cell's own variance, and its interneurons'.
        if (error := math.sqrt((14 / self.output_cells + 2) / seconds)) > 0.5:
            found.append(
                f"With {seconds:.3g} simulated seconds per condition, a rate near 15 spikes/s has "
                f"a sampling error of about {error:.2g}: too short a run to "
                "resolve the effects of attention. Raise trials or duration_ms."
            )
        return found


@eqx.filter_custom_jvp
def _rates(model: GammaFeedforward, conditions: Conditions) -> Float[Array, "2 conditions trials"]:
    return jnp.stack(model.run(conditions)[:2])


@_rates.def_jvp
def _rates_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """Carry the Jacobian along with the simulation, so that neither mode stores its past.

    The 40 interneurons carry only the derivatives by parameters that can reach them.
    """
    (model, conditions), change = primals, tangents[0]
    moving = [name for name in model.parameters() if getattr(change, name) is not None]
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

    def plain(model: GammaFeedforward) -> Any:
        return jnp.stack(model.run(conditions)[:2]), {}

    rates, slopes = differentiate(early, partial(differentiate, late, plain), model)
    terms = (slopes[name] * getattr(change, name).astype(rates.dtype) for name in moving)
    return rates, sum(terms, jnp.zeros_like(rates))


def _flag(conditions: Conditions, column: str) -> Float[Array, " conditions"]:
    return jnp.asarray(conditions.extra.get(column, jnp.zeros(len(conditions))))


def _first_twins(conditions: Conditions) -> Int[Array, " conditions"]:
    """For each condition, the first that gives the network the same input."""
    c = conditions
    shown = jnp.where(c.contrast > 0, c.feature, 0.0)
    keys = jnp.column_stack([c.contrast, shown, c.attended, c.period, _flag(c, "deep_modulation")])
    return jax.lax.map(lambda key: jnp.argmax((keys == key).all(-1)), keys)


@eqx.filter_jit
def _run(
    wiring: Wiring, drive: Drive, plan: Plan, seed: Array, first: Array, trials: int, traces: bool
) -> Activity:
    batch = min(trials, _BATCH)
    numbers = jnp.arange(math.ceil(trials / batch) * batch, dtype=jnp.uint32).reshape(-1, batch)
    batches = jax.lax.map(
        lambda n: run_network(wiring, drive, plan, seed, n, traces), first + numbers
    )

    def joined(x: Array) -> Array:
        return jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1, *x.shape[3:])[:, :trials]

    return jax.tree.map(joined, batches)
