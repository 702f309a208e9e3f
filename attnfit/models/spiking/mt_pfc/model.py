"""The loop between MT and prefrontal cortex of Ardid, Wang & Compte (2007).

Each area is a ring of 1,024 pyramids (E) and 256 interneurons (I). A cue to MT, together with a
gating current to PFC, starts a bump of activity in PFC that outlasts the cue. The bump feeds back
on MT while a test stimulus is shown, and that is attention to the cued direction.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, UInt32

from attnfit.compute.precision import computing_in
from attnfit.data.conditions import Conditions, varying_aspects
from attnfit.errors import InputError
from attnfit.models.kit.base import Scalar
from attnfit.models.kit.parameters import parameter, setting
from attnfit.models.spiking import noise, psth, ring
from attnfit.models.spiking.base import SpikingModel, networks_at_once, require_memory, require_time
from attnfit.models.spiking.mt_pfc.network import (
    CELLS,
    CHECKPOINT_STEPS,
    INTERNEURONS,
    MT,
    PFC,
    PYRAMIDS,
    Grid,
    Network,
    to_grid,
)
from attnfit.models.spiking.mt_pfc.scenes import Scenes, count_scenes, find_scenes
from attnfit.models.spiking.mt_pfc.trials import NETWORKS_ON_CPU, simulate_scenes
from attnfit.notices import Notice

GATES_NA = {
    "pyramids": (0.0125, 0.0),
    "printed": (0.025, 0.025),
    "printed-to-pyramids": (0.025, 0.0),
    "off": (0.0, 0.0),
}
"""The gating current to PFC's pyramids and interneurons. The printed one starts no bump."""
POOL_WIDTH = 4.0
"""The recorded neuron is the mean of the MT pyramids within about this many degrees of it."""
BUMP_HZ = 8.0
"""A bump's first harmonic is larger than this, and that of PFC at rest far smaller."""
SURROGATE_GAINS = (1.1, 0.6)
"""In MT and PFC, matched to finite differences at the paper's values. Near 1, PFC's diverge."""
READ_OUT = {"preferred": 0.0, "gain": 1.0, "baseline": 0.0, "latency_ms": 0.0}
"""The parameters that act after the simulation."""
REREAD = {"projection_scale": 1.15, "cue_ms": 1500.0}
"""The reading that matches Fig. 2 best, found by `benchmarks.readings_mt_pfc`."""


def _conductance(default: float, symbol: str, about: str, **more: Any) -> Any:
    bounds, typical = (0, 10 * default), (0.5 * default, 1.5 * default)
    described = {"unit": "nS", "symbol": symbol, "about": about, "free_when": ()}
    return parameter(default, bounds, typical=typical, **described | more)


def _top_down(default: float, symbol: str, about: str) -> Any:
    return _conductance(default, symbol, about, free_when="attended_feature", off=0)


def _current(default: float, symbol: str, about: str) -> Any:
    typical = (0.75 * default, 1.25 * default)
    return parameter(
        default, (0, 3), unit="nA", symbol=symbol, about=about, typical=typical, free_when=()
    )


def _width(default: float, about: str) -> Any:
    typical = (0.75 * default, 1.25 * default)
    return parameter(default, (8, 120), unit="deg", about=about, typical=typical, free_when=())


def _period(default: float, about: str, shortest: float = 0) -> Any:
    return setting(default, unit="ms", about=about, bounds=(shortest, 1e6))


class Periods(NamedTuple):
    """The ticks at which each period of a trial begins."""

    cue: int
    delay: int
    test: int
    counting: int
    end: int


class MtPfc(SpikingModel):
    """Spiking loop of MT and a working memory in PFC (Ardid, Wang & Compte 2007)."""

    name: ClassVar[str] = "mt-pfc"
    expresses: ClassVar[frozenset[str]] = frozenset(
        {"feature", "pairs", "attended_feature", "time"}
    )
    parameter_sets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"standard": {}, "reread": REREAD}

    # fmt: off
    top_down_e: Scalar = _top_down(0.146, "GEE_PFC_MT", "PFC to MT E")
    top_down_i: Scalar = _top_down(0.039, "GEI_PFC_MT", "PFC to MT I")
    top_down_width: Scalar = _width(72, "spread of PFC's connections to MT")
    bottom_up: Scalar = _conductance(0.005, "GEE_MT_PFC", "MT to PFC E")
    bottom_up_width: Scalar = _width(36, "spread of MT's connections to PFC")

    stimulus_base_e: Scalar = _current(1.0, "I0E", "untuned current of a stimulus to MT E")
    stimulus_tuned_e: Scalar = _current(0.9, "I1E", "tuned current of a stimulus to MT E")
    stimulus_base_i: Scalar = _current(0.2, "I0I", "untuned current of a stimulus to MT I")
    stimulus_tuned_i: Scalar = _current(0.18, "I1I", "tuned current of a stimulus to MT I")
    stimulus_sharpness: Scalar = parameter(
        2.53, (0.2, 20), symbol="μ", about="tuning of that current", typical=(1.5, 4),
        free_when="tuning")

    mt_ee_ampa: Scalar = _conductance(0.005, "", "MT E to E, AMPA")
    mt_ee_nmda: Scalar = _conductance(0.093, "", "MT E to E, NMDA")
    mt_ei_ampa: Scalar = _conductance(0.005, "", "MT E to I, AMPA")
    mt_ei_nmda: Scalar = _conductance(0.195, "", "MT E to I, NMDA")
    mt_ie: Scalar = _conductance(1.47, "", "MT I to E")
    mt_ii: Scalar = _conductance(0.391, "", "MT I to I")
    mt_background_e: Scalar = _conductance(15, "", "Poisson background to MT E")
    mt_background_i: Scalar = _conductance(4.5, "", "Poisson background to MT I")

    pfc_ee_ampa: Scalar = _conductance(0.391, "", "PFC E to E, AMPA")
    pfc_ee_nmda: Scalar = _conductance(0.732, "", "PFC E to E, NMDA")
    pfc_ei_ampa: Scalar = _conductance(0.293, "", "PFC E to I, AMPA")
    pfc_ei_nmda: Scalar = _conductance(0.566, "", "PFC E to I, NMDA")
    pfc_ie: Scalar = _conductance(3.74, "", "PFC I to E")
    pfc_ii: Scalar = _conductance(2.87, "", "PFC I to I")
    pfc_background_e: Scalar = _conductance(3.1, "", "Poisson background to PFC E")
    pfc_background_i: Scalar = _conductance(2.38, "", "Poisson background to PFC I")

    recurrent_peak: Scalar = parameter(
        1.62, (1, 3), symbol="J+", about="peak of E to E weights", typical=(1.5, 1.8), free_when=())
    recurrent_width: Scalar = parameter(
        14.4, (8, 40), unit="deg", about="their spread", typical=(12, 18), free_when=())

    preferred: Scalar = parameter(
        0, (-360, 360), unit="deg", about="preferred direction", scale="angle", free_when="tuning")
    gain: Scalar = parameter(
        1, (1e-4, 1000), about="the neuron's response per spike of MT", typical=(0.012, 0.048),
        scale="rate", log=True)
    baseline: Scalar = parameter(
        0, (0, 1000), about="added to the response", typical=(0, 0.3), scale="rate")
    # fmt: on

    gate: str = setting("pyramids", about="gating current to PFC", choices=tuple(GATES_NA))
    settle_ms: float = _period(300.0, "time before the cue")
    cue_ms: float = _period(2000.0, "length of the cue and the gating current")
    delay_ms: float = _period(1000.0, "time between cue and test")
    onset_ms: float = _period(200.0, "start of the test, in which no spike is counted")
    count_ms: float = _period(800.0, "rest of the test", shortest=5)
    nmda_dt_ms: float = setting(1.0, unit="ms", about="time step of NMDA", bounds=(0.005, 2))
    sectors: int = setting(64, about="groups of cells that share their input", bounds=(32, 256))

    scenes: int | None = eqx.field(default=None, static=True)
    """How many distinct simulations `specialize` found."""
    few_move: bool = eqx.field(default=False, static=True)
    """Whether to differentiate the simulation by its own parameters alone, not the read-out's."""
    latency_ms: Scalar = psth.latency()
    projection_scale: Scalar = parameter(
        1,
        (0, 10),
        about="factor on all weights between the areas",
        typical=(0.8, 1.3),
        free_when=(),
    )
    parameter_set: str = setting("standard", about="named values", choices=tuple(parameter_sets))

    def __check_init__(self) -> None:
        if INTERNEURONS % self.sectors:
            raise InputError(f"sectors={self.sectors}: use 32, 64, 128 or 256.")

    def recurrent_profile(self) -> Float[Array, "sectors sectors"]:
        """`J− + (J+ − J−)·exp(−d²/2σ²)`, with J− such that the mean is 1."""
        bump = ring.gaussian_between_sectors(self.sectors, self.recurrent_width)
        floor = (1 - self.recurrent_peak * bump.mean()) / (1 - bump.mean())
        return floor + (self.recurrent_peak - floor) * bump

    def projection(self, width: Scalar) -> Float[Array, "sectors sectors"]:
        """`exp(−d²/2σ²) / σ√2π` between the areas, with the divisor's σ as a share of the ring."""
        bump = ring.gaussian_between_sectors(self.sectors, width)
        return self.projection_scale * bump / (width / 360 * math.sqrt(2 * math.pi))

    def stimulus(
        self, directions: Float[Array, " stimuli"], shown: Bool[Array, " stimuli"]
    ) -> Grid:
        """`I0 + I1·exp(μ(cos d − 1))` to MT in pA; several add up and are scaled to one's peak."""

        def current(cells: int, base: Scalar, tuned: Scalar) -> Array:
            distance = jnp.radians(ring.angles(cells) - directions[:, None])
            each = base + tuned * jnp.exp(self.stimulus_sharpness * (jnp.cos(distance) - 1))
            total = (each * shown[:, None]).sum(0)
            peak = jnp.where(total.max() > 1e-9, total.max(), 1)
            return 1000 * total * jnp.where(shown.sum() > 1, (base + tuned) / peak, 1)

        to_mt = to_grid(
            current(PYRAMIDS, self.stimulus_base_e, self.stimulus_tuned_e),
            current(INTERNEURONS, self.stimulus_base_i, self.stimulus_tuned_i),
            self.sectors,
        )
        return jnp.stack([to_mt, jnp.zeros_like(to_mt)])

    def cue(self, direction: ArrayLike, shown: ArrayLike) -> Grid:
        """The currents of the cue period: a stimulus if one is shown, and the gate regardless."""
        to_e, to_i = GATES_NA[self.gate]
        gate = to_grid(jnp.full(PYRAMIDS, to_e), jnp.full(INTERNEURONS, to_i), self.sectors)
        return (
            self.stimulus(jnp.atleast_1d(direction), jnp.atleast_1d(shown)).at[PFC].set(1000 * gate)
        )

    def network(self) -> Network:
        tuned, down = self.recurrent_profile(), self.projection(self.top_down_width)
        flat, none = jnp.ones_like(tuned), jnp.zeros_like(tuned)

        def wiring(from_mt: list[Array], from_pfc: list[Array]) -> Array:
            """Each list holds the weights onto MT E, MT I, PFC E and PFC I."""
            stacked = jnp.stack([jnp.stack(from_mt, 1), jnp.stack(from_pfc, 1)])
            return stacked.reshape(2, self.sectors, 2, 2, self.sectors)

        up = self.bottom_up * self.projection(self.bottom_up_width)
        to_mt = [self.top_down_e * down, self.top_down_i * down]
        return Network(
            ampa=wiring(
                [self.mt_ee_ampa * tuned, self.mt_ei_ampa * flat, up, none],
                [*to_mt, self.pfc_ee_ampa * tuned, self.pfc_ei_ampa * flat],
            ),
            nmda=wiring(
                [self.mt_ee_nmda * tuned, self.mt_ei_nmda * flat, none, none],
                [none, none, self.pfc_ee_nmda * tuned, self.pfc_ei_nmda * flat],
            ),
            gaba=jnp.array([[self.mt_ie, self.mt_ii], [self.pfc_ie, self.pfc_ii]]),
            background=jnp.array(
                [
                    [self.mt_background_e, self.mt_background_i],
                    [self.pfc_background_e, self.pfc_background_i],
                ]
            ),
            surrogate_gain=jnp.array(SURROGATE_GAINS),
            dt=self.dt_ms,
            steps_per_tick=max(1, self.steps(self.nmda_dt_ms)),
        )

    @property
    def tick_ms(self) -> float:
        return max(1, self.steps(self.nmda_dt_ms)) * self.dt_ms

    @property
    def periods(self) -> Periods:
        test = (0, self.span.after) if self.span else (self.onset_ms, self.count_ms)
        lengths = self.settle_ms, self.cue_ms, self.delay_ms, *test
        return Periods(*(round(end / self.tick_ms) for end in np.cumsum(lengths)))

    def trial_seeds(self) -> UInt32[Array, " trials"]:
        return noise.substream(self.seed, self.first_trial + noise.counters(self.trials))

    def population_rates(
        self, conditions: Conditions
    ) -> tuple[Scenes, Float[Array, "scenes trials area pyramids"]]:
        """The distinct simulations behind these conditions, and each pyramid's rate in them."""
        return self._simulate(conditions, "pyramids")

    def _simulate(self, conditions: Conditions, wanted: str) -> tuple[Scenes, Array]:
        """The scenes, and one field of their `Rates`."""
        scenes = find_scenes(conditions, self._scene_count(conditions))
        timed = self.replace(span=self.span_for(conditions))
        batch = self.batch or timed._batch()
        bare = timed.replace(**READ_OUT, scenes=None, few_move=False, batch=batch)

        def simulate(inputs: tuple[Self, Scenes]) -> Array:
            return getattr(simulate_scenes(*inputs), wanted)

        if not self.few_move:
            return scenes, simulate((bare, scenes))
        from attnfit.models.kit.dynamics import (
            with_forward_sensitivities,  # Diffrax is slow to import
        )

        return scenes, with_forward_sensitivities(simulate)((bare, jax.lax.stop_gradient(scenes)))

    def trial_rates(self, conditions: Conditions) -> Float[Array, "conditions trials"]:
        timed = conditions.time is not None
        scenes, rates = self._simulate(conditions, "course" if timed else "pyramids")
        at = (self.preferred - scenes.turned_by) * (360 / conditions.period)
        if not timed:
            mt = rates[:, :, MT].at[scenes.of_condition].get(mode="fill", fill_value=np.nan)
            return self.baseline + self.gain * ring.pooled(mt, at[:, None], POOL_WIDTH)
        first_ms = (self.periods.delay - self.periods.test) * self.tick_ms
        weights = psth.bin_weights(
            conditions, self.latency_ms, first_ms, self.tick_ms, rates.shape[2]
        )
        in_scene = jax.nn.one_hot(scenes.of_condition, len(rates))
        in_scene /= in_scene.sum(-1, keepdims=True)  # NaN for a scene that was not planned for
        mt = jnp.einsum("cs,ck,stkx->ctx", in_scene, weights, rates)
        # A sector has pooled its own arc already.
        width = math.sqrt(POOL_WIDTH**2 - (360 / self.sectors) ** 2 / 12)
        return self.baseline + self.gain * ring.pooled(mt, at[:, None], width)

    def _scene_count(self, conditions: Conditions) -> int:
        return count_scenes(conditions) or self.scenes or len(conditions)

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        inner, scenes = set(varying) - READ_OUT.keys(), count_scenes(conditions)
        span = psth.span_of(conditions, self.latency_ms, varying)
        if span is not None and span.before > self.delay_ms:
            raise InputError(
                f"These bins need {span.before} ms before the stimulus, latency included, and "
                f"{self.label()}'s delay lasts {self.delay_ms:g}. Add --set delay_ms={span.before}."
            )
        few_move = 0 < len(inner) < min(len(varying), 5)
        special = self.replace(scenes=scenes, few_move=few_move, span=span)
        special = SpikingModel.specialize(special.replace(batch=special._batch()), conditions, ())
        t = special.periods  # pyright: ignore[reportAttributeAccessIssue]
        ticks = 2 * t.test + self._scene_count(conditions) * (t.end - t.test)
        steps = self.trials * self.steps(ticks * self.tick_ms)
        require_time(2 * CELLS * steps, f"Simulating {self.label()}")
        return special  # pyright: ignore[reportReturnType]

    def _network_bytes(self) -> float:
        """Enough for a derivative in reverse mode, which needs the most."""
        t = self.periods
        checkpoints = (t.end - t.delay) * self.tick_ms / self.dt_ms / CHECKPOINT_STEPS
        return (10 * checkpoints + 24 * CHECKPOINT_STEPS) * 4 * CELLS

    def _batch(self) -> int:
        return networks_at_once(int(self._network_bytes()), NETWORKS_ON_CPU)

    def working_bytes(self, conditions: Conditions) -> int:
        scenes, t = self._scene_count(conditions), self.periods
        per_trial = (10 + 2 * scenes + len(conditions)) * 4 * CELLS
        if self.span is not None:
            per_trial += 8 * scenes * self.sectors * (t.end - t.delay + len(conditions))
        at_once = min(self.batch or self._batch(), self.trials * max(scenes, 2))
        return int(self._network_bytes() * max(scenes, at_once) + per_trial * self.trials)

    def notices(self, conditions: Conditions) -> list[str]:
        ignored = [Notice("not_expressed", message) for message in _ignored(conditions)]
        return super().notices(conditions) + ignored + self._ignitions(conditions)

    def _ignitions(self, conditions: Conditions) -> list[str]:
        """Run the trials, and count those in which PFC did not do as the cue asked."""
        require_memory(self.working_bytes(conditions), f"Simulating {self.label()}")
        with computing_in(self.precision):
            scenes, rates = self.population_rates(conditions)
        bump, cued = holds_bump(np.asarray(rates)[:, :, PFC]), np.asarray(scenes.cued)
        failed, false = (~bump[cued]).any(0).sum(), bump[~cued].any(0).sum()
        found = [
            (failed, "held no bump after the cue (a longer cue_ms may start one)"),
            (false, "held a bump without a cue, which acts as attention"),
        ]
        message = "In {} of {} trials, PFC {}. These trials count in the means."
        return [
            Notice("pfc_ignition", message.format(count, self.trials, what))
            for count, what in found
            if count
        ]


def holds_bump(pfc_rates: Float[np.ndarray, "... pyramids"]) -> Bool[np.ndarray, "..."]:
    return np.abs(ring.first_harmonic(pfc_rates)) > BUMP_HZ


def _ignored(conditions: Conditions) -> list[str]:
    contrast, aspects = np.asarray(conditions.contrast), varying_aspects(conditions)
    shown = contrast > 0
    found = {
        "has no contrast: any above 0 is taken as 100%": (contrast[shown] < 1).any(),
        "has no space: every stimulus drives it fully, whatever its position and size": (
            aspects & {"position", "size"} or np.asarray(conditions.position)[shown].any()
        ),
        "has no spatial attention: it reads attended_direction, and ignores the column attention": (
            np.asarray(conditions.attended).any()
        ),
    }
    return [f"mt-pfc {what}." for what, applies in found.items() if applies]
