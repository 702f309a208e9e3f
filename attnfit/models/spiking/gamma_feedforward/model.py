"""Zeitler, Fries & Gielen (2008), J Comput Neurosci 25:89: attention as gamma synchrony.

Two populations of Poisson cells, for the preferred and the non-preferred stimulus, excite an
output cell and the 40 interneurons that inhibit it. Attention deepens the gamma-band modulation
of a stimulus's input, and changes no mean rate and no synapse.
"""

import math
from collections.abc import Collection, Mapping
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
from attnfit.models.spiking import psth
from attnfit.models.spiking.base import SpikingModel, networks_at_once, require_memory, require_time
from attnfit.models.spiking.gamma_feedforward.network import (
    HIGHEST_INPUT_HZ,
    INTERNEURONS,
    Activity,
    Drive,
    Plan,
    Pulse,
    Wiring,
)
from attnfit.models.spiking.gamma_feedforward.trials import cell_rates, run_trials
from attnfit.notices import Notice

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
REREAD = {"separate_rhythm": True}
"""The reading that comes nearest Table 1 with the printed values: `benchmarks.readings_gamma`."""

TRIALS_ON_CPU = 32
"""XLA's loops over fewer trials are up to twice as slow."""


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


def _modulation(
    default: float, symbol: str, about: str, free_when: str | tuple[()], **off: Any
) -> Any:
    return parameter(
        default,
        (0, 30),
        unit="spikes/s",
        symbol=symbol,
        about=f"depth of the gamma modulation of {about} stimulus's input",
        typical=(default / 2, default * 2),
        free_when=free_when,
        **off,
    )


class GammaFeedforward(SpikingModel):
    """Hodgkin-Huxley feedforward network in which attention is gamma synchrony (Zeitler 2008).

    The defaults are the printed values; `GammaFeedforward.fitted()` has those that fit Table 1.
    Two optional columns of a table hold 0 or 1: `interneuron` asks for the interneurons' rate
    instead of the output cell's, and `deep_modulation` for the paper's second regime, with twice
    the modulation and weaker inhibition.
    """

    name: ClassVar[str] = "gamma-feedforward"
    expresses: ClassVar[frozenset[str]] = frozenset(
        {"contrast", "feature", "pairs", "attention", "time"}
    )
    optional_columns: ClassVar[tuple[str, ...]] = ("interneuron", "deep_modulation")
    parameter_sets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "printed": {},
        "fitted": FITTED,
        "reread": REREAD,
    }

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
    modulation_attended: Scalar = _modulation(
        8, "Amatt", "the attended", "attention", off=6, off_equals="modulation")
    preferred: Scalar = parameter(
        0, (-360, 360), unit="deg", about="preferred direction or orientation", typical=(-45, 45),
        scale="angle", free_when="tuning")

    parameter_set: str = setting(
        "printed", about="named values",
        choices=tuple(parameter_sets))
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
    latency_ms: Scalar = psth.latency()
    # fmt: off
    input_trains: str = setting(
        "private", about="which cells hear the same input spikes",
        choices=("private", "interneurons", "shared"))
    separate_rhythm: bool = setting(False, about="give the interneurons' input its own η")
    filter_order: int = setting(1, about="of the Butterworth band-pass", bounds=(1, 2))
    # fmt: on

    @classmethod
    def fitted(cls, **values: Any) -> Self:
        """The network with the values that were fitted to the paper's Table 1."""
        return cls().with_values({"parameter_set": "fitted", **values})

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
        lengths = self.steps(self.delay_ms), self.settle_ms, self.duration_ms
        reading = self.input_trains, self.separate_rhythm, self.filter_order
        return Plan(per_ms, *lengths, self.output_cells, *reading)

    def run(self, conditions: Conditions, traces: bool = False) -> Activity:
        """Each trial's rates; with `traces`, also spikes, rhythm and voltage by the millisecond."""
        wiring, drive = self.wiring(conditions), self.drive(conditions)
        if (span := self.span_for(conditions)) is None:
            return self.run_with(wiring, drive, traces)
        onset = self.settle_ms + span.before
        pulse = Pulse(onset, onset + jnp.asarray(conditions.stimulus_ms), self.spontaneous_input)
        return self.replace(duration_ms=sum(span)).run_with(wiring, drive, traces, pulse)

    def run_with(
        self, wiring: Wiring, drive: Drive, traces: bool = False, pulse: Pulse | None = None
    ) -> Activity:
        """`run` for inputs that no table describes."""
        conditions, stimuli = drive.depth.shape[1:]
        if traces:
            samples = ((2 + self.output_cells) * conditions + stimuli) * self.trials
            samples *= self.settle_ms + self.duration_ms
            require_memory(12 * samples, f"Recording traces of {self.label()}")
        self._require_time(conditions, self.duration_ms)
        inputs = jax.tree.map(lambda x: jnp.asarray(x, float), (wiring, drive, pulse))
        seed, first = jnp.asarray(self.seed), jnp.asarray(self.first_trial)
        batch = min(self.trials, self.batch or self._batch(conditions))
        return run_trials(inputs, self.plan(), seed, first, self.trials, batch, traces)

    def trial_rates(self, conditions: Conditions) -> Float[Array, "conditions trials"]:
        n, span = len(conditions), self.span_for(conditions)
        model = self.replace(span=span, latency_ms=0.0)
        if self.distinct is None or self.distinct >= n:
            rates, place = cell_rates(model, conditions), jnp.arange(n)
        else:
            twin = _first_twins(conditions)
            is_first = twin == jnp.arange(n)
            chosen = jnp.nonzero(is_first, size=self.distinct)[0]
            rates = cell_rates(model, jax.tree.map(lambda x: jnp.asarray(x)[chosen], conditions))
            place = (jnp.cumsum(is_first) - 1)[twin]
        # A condition beyond those that `specialize` counted comes out as NaN.
        rates = jnp.take(rates, place, axis=1)
        if span is not None:
            weights = psth.bin_weights(conditions, self.latency_ms, -span.before, 1.0, sum(span))
            rates = (rates * weights[:, None]).sum(-1)
        return jnp.where(_flag(conditions, "interneuron")[:, None] > 0, rates[1], rates[0])

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        """Rows that differ only in the cell or the bin that they read share one simulation."""
        self.plan()
        for column in self.optional_columns:
            values = np.asarray(conditions.extra.get(column, 0.0))
            if (bad := values[(values != 0) & (values != 1)]).size:
                raise InputError(
                    f"Column '{column}' holds {bad[0]:g}, and {self.label()} reads it as a "
                    "switch. Use 0 or 1, or rename the column."
                )
        distinct = len(np.unique(_first_twins(conditions)))
        span = psth.span_of(conditions, self.latency_ms, varying)
        special = self.replace(distinct=distinct, span=span, batch=self._batch(distinct))
        special._require_time(distinct, sum(span) if span else self.duration_ms)
        return SpikingModel.specialize(special, conditions, varying)  # pyright: ignore[reportReturnType]

    def _require_time(self, conditions: int, duration_ms: int) -> None:
        cells = (INTERNEURONS + self.output_cells) * self.trials * conditions
        require_time(cells * self.steps(self.settle_ms + duration_ms), f"Simulating {self.label()}")

    def _trial_bytes(self, conditions: int) -> int:
        """A cell has its state and a millisecond's inputs."""
        return 8 * conditions * (20 + 3 * self.steps(1.0)) * (INTERNEURONS + self.output_cells)

    def _batch(self, conditions: int) -> int:
        with_derivatives = self._trial_bytes(conditions) * len(self.parameters())
        return networks_at_once(with_derivatives, TRIALS_ON_CPU)

    def working_bytes(self, conditions: Conditions) -> int:
        distinct, kept = min(len(conditions), self.distinct or len(conditions)), 4
        if self.span is not None:
            kept += sum(self.span) * (2 + self.output_cells * distinct // len(conditions))
        at_once = min(self.trials, self.batch or self._batch(distinct))
        return self._trial_bytes(distinct) * at_once + 8 * len(conditions) * self.trials * kept

    def notices(self, conditions: Conditions) -> list[str]:
        found = super().notices(conditions)
        contrast = np.asarray(conditions.contrast)
        if ((contrast > 0) & (contrast < 1)).any():
            message = (
                f"The paper behind {self.label()} has no contrast: here, a stimulus's input rate "
                "and modulation are proportional to it."
            )
            found.append(Notice("contrast_assumed", message))
        turns = 2 * (np.asarray(conditions.feature) - float(self.preferred))
        turns = turns / np.asarray(conditions.period)[:, None]
        if (abs(turns - turns.round())[contrast > 0] > 1e-3).any():
            message = (
                f"The paper behind {self.label()} has only a preferred and a non-preferred "
                "stimulus: here, one in between is shared among the two inputs by a cosine."
            )
            found.append(Notice("feature_assumed", message))
        mean, depth = self.drive(conditions)
        if (peak := float((mean + 2 * jnp.linalg.norm(depth, axis=-1)).max())) > HIGHEST_INPUT_HZ:
            message = (
                f"Input rates reach {peak:.0f} spikes/s, and above {HIGHEST_INPUT_HZ:.0f} some "
                "input spikes are lost. Lower input_rate or the modulation."
            )
            found.append(Notice("input_too_fast", message))
        if self.settle_ms < 100:
            message = (
                f"settle_ms={self.settle_ms} leaves the onset transient in the rates. Use 200."
            )
            found.append(Notice("short_settling", message))
        counted_ms = self.duration_ms if conditions.bin_ms is None else np.min(conditions.bin_ms)
        seconds = self.trials * float(counted_ms) / 1000
        per, remedy = (
            ("condition", "trials or duration_ms")
            if conditions.time is None
            else ("bin", "trials, with --set trials=N")
        )
        # Measured for both stimuli: the output cell's own variance, and its interneurons'.
        if (error := math.sqrt((14 / self.output_cells + 2) / seconds)) > 0.5:
            message = (
                f"With {seconds:.3g} simulated seconds per {per}, a rate near 15 spikes/s has "
                f"a sampling error of about {error:.2g}: too short a run to "
                f"resolve the effects of attention. Raise {remedy}."
            )
            found.append(Notice("simulation_noise", message))
        return found


def _flag(conditions: Conditions, column: str) -> Float[Array, " conditions"]:
    return jnp.asarray(conditions.extra.get(column, jnp.zeros(len(conditions))))


def _first_twins(conditions: Conditions) -> Int[Array, " conditions"]:
    """For each condition, the first that gives the network the same input."""
    c = conditions
    shown = jnp.where(c.contrast > 0, c.feature, 0.0)
    columns = [c.contrast, shown, c.attended, c.period, _flag(c, "deep_modulation"), c.stimulus_ms]
    keys = jnp.column_stack([column for column in columns if column is not None])
    return jax.lax.map(lambda key: jnp.argmax((keys == key).all(-1)), keys)
