"""Beuth & Hamker 2015, Vision Research 116:241. Equation numbers are the paper's."""

import math
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from attnfit.compute.programs import program
from attnfit.data.conditions import Conditions
from attnfit.models.kit import timing
from attnfit.models.kit.base import Model, Scalar
from attnfit.models.kit.dynamics import TAU_MS, forward_mode, integrate, solved, states_at
from attnfit.models.kit.forward import with_forward_sensitivities
from attnfit.models.kit.maths import circular_distance, power, root
from attnfit.models.kit.parameters import parameter, setting
from attnfit.models.kit.relaxation import relaxing
from attnfit.models.kit.steady_state import Equilibrium, equilibrium_near
from attnfit.models.kit.timing import Course, Equations, Times
from attnfit.models.kit.tuning import opposite_lobe_height, opposite_share
from attnfit.models.microcircuit import adjoint, leapfrog
from attnfit.models.microcircuit.grid import (
    EDGE,
    N_FEATURES,
    RF_WIDTH,
    Grid,
    cover,
    leaves_grid,
    smallest_grid,
)

# Conditions and features share one long axis: loops over it vectorize, and every connection is
# a plain matrix product.
Layer4 = Float[Array, "x4 conditions_by_features"]
Layer23 = Float[Array, "x2 conditions_by_features"]
Rates = tuple[Layer4, Layer23]

SIGMA_L4, SIGMA_L23 = 0.3, 2.0
SETTLING_MS = 3000.0
RESTING_MS = 400.0
SERIES_AT_ONCE = 4
SPACE = ("size", "inner_size", "position")
OPTIONAL = frozenset({"input_baseline", "input_blur", "opposite_lobe"})
"""Parameters whose arithmetic is left out while they stay at 0."""


class Inputs(NamedTuple):
    """All that stays constant during a trial."""

    excitation: Layer4
    spatial_gain: Layer4
    feature_gain: Layer23
    pooling: Float[Array, "x2 x4"]
    feedback: Float[Array, "x4 x2"]
    surround: Float[Array, "x4 x2"]
    rivalry: Float[Array, "features features"]


class Layers(NamedTuple):
    """Every cell's rate. Positions are −20 to 20, in steps of 2 in layer 2/3."""

    layer4: Float[Array, "conditions times x4 features"]
    layer23: Float[Array, "conditions times x2 features"]


class Microcircuit(Model):
    """Two cortical layers with amplification, normalization, pooling and suppression."""

    name: ClassVar[str] = "microcircuit"
    gain_and_baseline: ClassVar[tuple[str, str]] = ("gain", "baseline")
    """Eq. 18 is all that they do, so the search solves for them. Subclasses must say so again."""

    # fmt: off
    gain: Scalar = parameter(
        1.0, (1e-3, 1e4), unit="spikes/s", about="response to a model rate of 1",
        typical=(0.7, 2.5), scale="rate", log=True)
    baseline: Scalar = parameter(
        0.0, (0, 0.95), symbol="b", about="unmodulated baseline, as a share of gain",
        typical=(0, 0.3), signed=-20)
    v_in: Scalar = parameter(
        3.0, (0.01, 1000), symbol="vIn-L4", about="strength of the input",
        typical=(0.7, 40), log=True, free_when=("contrast_curve", "size", "inner_size", "time"))
    p_e: Scalar = parameter(
        2.0, (0.25, 6), symbol="pE", about="exponent of the input",
        typical=(0.8, 3), log=True, free_when="contrast_curve")
    p_pool: Scalar = parameter(
        4.0, (1, 8), symbol="pPool", about="exponent of spatial pooling",
        typical=(2, 6), log=True, free_when=())
    v_feat: Scalar = parameter(
        3.0, (0.01, 20), symbol="vFEAT", about="strength of feature suppression",
        typical=(0.5, 4), log=True, free_when=("pairs+feature", "attended_feature"), off=0)
    p_feat: Scalar = parameter(
        2.0, (0.25, 6), symbol="pFEAT", about="exponent of feature suppression",
        typical=(1, 3), log=True, free_when=())
    v_sur: Scalar = parameter(
        0.5, (0.01, 20), symbol="vSUR", about="strength of surround suppression",
        typical=(0.2, 2), log=True, free_when=(*SPACE, "attention_size"), off=0)
    p_sur: Scalar = parameter(
        1.0, (0.25, 6), symbol="pSUR", about="exponent of surround suppression",
        typical=(0.5, 3), log=True, free_when=("size", "inner_size"))
    v_fef: Scalar = parameter(
        3.0, (0, 50), symbol="vFEF-L4", about="strength of spatial attention",
        typical=(0.2, 6), free_when=("attention", "attention_size"), off=0)
    v_pfc: Scalar = parameter(
        0.5, (0, 10), symbol="vPFC-L2", about="strength of feature attention",
        typical=(0, 1), free_when="attended_feature", off=0)
    v_feedback: Scalar = parameter(
        1.0, (0, 5), symbol="vL2-L4", about="amplification of layer 4 by layer 2/3",
        typical=(0.5, 2), free_when=(), off=0)
    # Sharper tuning falls between the 16 features, and fits then exploit the grid's ripple.
    tuning_decay: Scalar = parameter(
        8.0, (0.5, 20), symbol="c", unit="1/period", about="sharpness of the input's tuning",
        typical=(4, 14), log=True, free_when="feature")
    tuning_floor: Scalar = parameter(
        0.0, (0, 1), symbol="a", about="input from the opposite feature",
        typical=(0, 0.3), free_when=())
    input_baseline: Scalar = parameter(
        0.0, (0, 1), about="input without a stimulus, which attention modulates",
        typical=(0, 0.1), free_when=())
    preferred: Scalar = parameter(
        0.0, (-360, 360), unit="degrees", about="preferred feature",
        typical=(-45, 45), scale="angle", free_when="tuning")
    rf_diameter: Scalar = parameter(
        1.0, (1e-3, 1e3), unit="as size", about="diameter of the receptive field",
        typical=(0.25, 4), scale="space", log=True, free_when=SPACE)
    # A narrower field falls between the positions, and curves along size or position get steps.
    input_blur: Scalar = parameter(
        0.0, (1, 20), unit="positions", about="SD of a Gaussian input field; 0 for sharp edges",
        typical=(1, 4), log=True, free_when=SPACE, off=0, kw_only=True)
    opposite_lobe: Scalar = opposite_lobe_height()

    readout_ms: float = setting(
        150.0, unit="ms", bounds=(1, math.inf),
        about="when the response is read; inf for the steady state")
    pool_reach: int = setting(
        2, unit="positions", bounds=(0, 20), about="how far layer 2/3 pools; 0 for no pooling")
    pfc_decay: float = setting(
        0.0, unit="1/period", bounds=(0, 50),
        about="sharpness of feature attention; 0 follows tuning_decay")
    # fmt: on

    grid: Grid = eqx.field(default=Grid(), static=True, repr=False)
    euler_steps: int | None = eqx.field(default=None, static=True, repr=False)
    """A draft's number of fixed steps to the readout."""
    course_steps: tuple[int, int] = eqx.field(
        default=(50, 25), static=True, repr=False, kw_only=True
    )
    """The same for a time course, with the stimulus on and off."""
    bins_each: int = eqx.field(default=0, static=True, repr=False, kw_only=True)
    """The table's number of times, from which a draft guesses how many conditions it is given."""
    unused: frozenset[str] = eqx.field(default=frozenset(), static=True, repr=False, kw_only=True)
    by_roots: bool = eqx.field(default=False, static=True, repr=False, kw_only=True)
    """Whether p_pool stays at 4 and p_feat at 2, so that their powers are square roots."""

    def inputs(self, c: Conditions) -> Inputs:
        """Eqs. 6, 7 and 15, and the connections."""
        grid, dtype = self.grid, c.contrast.dtype
        x4, x2 = grid.layer4, grid.layer23(self.pool_reach)
        cells = jnp.asarray(grid.features / N_FEATURES, dtype)

        def tuning(feature: Array, period: Array, decay: Array | float) -> Array:
            turns = (feature - self.preferred) / period
            return jnp.exp(-decay * circular_distance(turns[..., None], cells, 1.0))

        def covered(centre: Array, size: Array, hole: Array) -> Array:
            scale, sharp = RF_WIDTH / self.rf_diameter, "input_blur" in self.unused
            lengths = scale * centre, scale * size / 2, scale * hole / 2
            return cover(x4, *lengths, None if sharp else self.input_blur)

        def pool_weights(to: np.ndarray, source: np.ndarray) -> Array:
            d = grid.distances(to, source)
            weight = jnp.asarray(np.where(d <= self.pool_reach, np.exp(-(d**2) / 8), 0), dtype)
            return power(weight, self.p_pool).sum(0)

        period = c.period[:, None]
        tuned = tuning(c.feature, period, self.tuning_decay)
        if "opposite_lobe" not in self.unused:
            lobe = opposite_share(self.opposite_lobe, period[..., None])
            tuned += lobe * tuning(c.feature + 180, period, self.tuning_decay)
        tuned = self.tuning_floor + (1 - self.tuning_floor) * tuned
        seen = c.contrast * covered(c.position, c.size, c.inner_size)
        stimuli = (seen[..., None] * tuned).sum(2).reshape(len(x4), -1)
        fef = covered(c.attention_position, c.attention_size, 0 * c.attention_size)
        fef = fef.repeat(len(cells), axis=1)
        pfc = tuning(c.attended_feature, c.period, self.pfc_decay or self.tuning_decay)
        return Inputs(
            excitation=power(self.v_in * (self.input_baseline + stimuli), self.p_e),
            spatial_gain=1 + self.v_fef * fef,
            feature_gain=1 + self.v_pfc * (c.feature_attention[:, None] * pfc).reshape(1, -1),
            pooling=pool_weights(x2, x4),
            feedback=pool_weights(x4, x2),
            surround=jnp.asarray(grid.surround_weights(self.pool_reach), dtype),
            rivalry=jnp.asarray(grid.feature_weights(), dtype),
        )

    def pool(self, weights: Array, rate: Array, exponent: Array | float = 1.0) -> Array:
        """Eq. 16, raised to `exponent`; `weights` are already raised to `p_pool`."""
        if self.by_roots:  # `exponent` is then 1 or p_feat
            squared = root(weights @ rate**4)
            return squared if exponent is self.p_feat else root(squared)
        total = weights @ power(rate, self.p_pool)
        return (self.p_pool / 4) ** exponent * power(total, exponent / self.p_pool)

    def suppression(self, inputs: Inputs, r2: Layer23) -> Layer4:
        """Eqs. 9 and 10."""
        surround = power(self.v_sur, self.p_sur) * power(r2, self.p_sur)
        rivals = power(self.v_feat, self.p_feat) * self.pool(inputs.feedback, r2, self.p_feat)
        across_features = rivals.reshape(-1, len(inputs.rivalry)) @ inputs.rivalry
        return inputs.surround @ surround + across_features.reshape(rivals.shape)

    def layer4_target(self, inputs: Inputs, r2: Layer23) -> Layer4:
        """Eqs. 3 to 5, 8 and 11, rearranged to stay finite for no excitation and for a huge one."""
        g, total = 1 + SIGMA_L4, SIGMA_L4 + inputs.excitation
        e = inputs.excitation / total
        amplified = e * (inputs.spatial_gain + self.v_feedback * self.pool(inputs.feedback, r2))
        divisor = e * (SIGMA_L4 / total + amplified) + self.suppression(inputs, r2) / g**2
        return g * e * amplified / (divisor + float(jnp.finfo(e.dtype).tiny) ** 0.4)

    def layer23_target(self, inputs: Inputs, r4: Layer4) -> Layer23:
        """Eqs. 12 to 14."""
        drive = self.pool(inputs.pooling, r4) * inputs.feature_gain
        return (1 + SIGMA_L23) * drive / (SIGMA_L23 + drive)

    def driven(self, inputs: Inputs, drive: Array) -> Inputs:
        """The inputs while the stimuli are `drive` times as strong, for each condition."""
        spread = lambda each: each.repeat(len(inputs.rivalry))  # noqa: E731
        if "input_baseline" in self.unused:
            return inputs._replace(excitation=inputs.excitation * spread(power(drive, self.p_e)))
        rest, shown = self.v_in * self.input_baseline, power(inputs.excitation, 1 / self.p_e)
        return inputs._replace(excitation=power(rest + spread(drive) * (shown - rest), self.p_e))

    def change(self, inputs: Inputs, rates: Rates, tau_ms: Any = TAU_MS) -> Rates:
        """Eqs. 3 and 12, per ms."""
        r4, r2 = rates
        return (
            (self.layer4_target(inputs, r2) - r4) / tau_ms,
            (self.layer23_target(inputs, r4) - r2) / tau_ms,
        )

    def _run(self, inputs: Inputs, until_ms: float) -> Rates:
        """Both layers after so long, from silence and at the paper's τ."""
        if self.euler_steps is not None:
            return leapfrog.run(self, inputs, _silence(inputs), until_ms / TAU_MS, self.euler_steps)
        return integrate(
            lambda rates: self.change(inputs, rates),
            _silence(inputs),
            until_ms,
            # The early, rough part of the transient is mostly forgotten by the readout; short
            # steps keep the late part far more accurate than the tolerance.
            tolerance=1e-4,
            longest_step_ms=1.5 * TAU_MS,
            adjoint=forward_mode(),
        )

    def resting(self, inputs: Inputs, conditions: Conditions) -> Rates:
        """Both layers before the stimulus, with attention already in place."""
        if "input_baseline" in self.unused or not timing.starts_at_rest(conditions):
            return _silence(inputs)
        idle = power(self.v_in * self.input_baseline, self.p_e) + 0 * inputs.excitation
        steps = self.euler_steps and round(RESTING_MS / TAU_MS)
        return self.replace(euler_steps=steps)._run(inputs._replace(excitation=idle), RESTING_MS)

    def recorded(self, r2: Layer23) -> Float[Array, " conditions"]:
        """The central cell with the preferred feature."""
        return r2[self._centre, :: len(self.grid.features)]

    def steady_state(self, conditions: Conditions) -> Equilibrium:
        """Layer 2/3 at the equilibrium that it approaches from rest, with conditions first."""
        fixed, c = jax.lax.stop_gradient((self, conditions))
        _, settled = fixed._run(fixed.inputs(c), SETTLING_MS)
        settled = settled.reshape(len(settled), len(c), -1)

        def solve(condition: Conditions, guess: Array) -> Equilibrium:
            inputs = self.inputs(condition[None])
            return equilibrium_near(
                lambda r2: self.layer23_target(inputs, self.layer4_target(inputs, r2)), guess
            )

        return jax.lax.map(lambda each: solve(*each), (conditions, settled.swapaxes(0, 1)))

    @property
    def _centre(self) -> int:
        """The index of the layer 2/3 cells at the centre."""
        return int(np.flatnonzero(self.grid.layer23(self.pool_reach) == 0)[0])

    def _scaled(self, rate: Array) -> Array:
        """Eq. 18, in the data's unit."""
        return self.gain * (self.baseline + (1 - self.baseline) * rate)

    def predict(self, conditions: Conditions) -> Float[Array, " conditions"]:
        if math.isinf(self.readout_ms):
            return self._scaled(self.steady_state(conditions).state[:, self._centre, 0])

        @with_forward_sensitivities
        def recorded_rate(given: tuple[Microcircuit, Conditions]) -> Array:
            model, c = given
            if model.euler_steps and model.by_roots and type(model) is Microcircuit:
                return model._drafted(model.inputs(c), model.euler_steps)
            return model.recorded(model._run(model.inputs(c), model.readout_ms)[1])

        # The circuit does not depend on the output's scale, so spare it those two derivatives.
        return self._scaled(recorded_rate((self.replace(gain=1.0, baseline=0.0), conditions)))

    def _drafted(self, inputs: Inputs, steps: int) -> Float[Array, " conditions"]:
        """`layer4_target`, multiplied out for the draft's quickest form."""
        g, total = 1 + SIGMA_L4, SIGMA_L4 + inputs.excitation
        e = inputs.excitation / total
        terms = adjoint.Terms(
            direct=e**2 * inputs.spatial_gain,
            feedback=e**2 * self.v_feedback,
            rest=e * SIGMA_L4 / total + float(jnp.finfo(e.dtype).tiny) ** 0.4,
            rivalry=(self.v_feat / g) ** 2,
            surround=power(self.v_sur, self.p_sur) / g**2,
            p_sur=self.p_sur,
            feature_gain=inputs.feature_gain,
        )
        run = adjoint.Run(self.readout_ms / TAU_MS, steps, self._centre, g, SIGMA_L23)
        return adjoint.readout(run, adjoint.Wiring(*inputs[3:]), terms)

    def response(self, condition: Conditions) -> Scalar:
        return self.predict(condition[None])[0]

    def equations_in_time(self, conditions: Conditions) -> Equations:
        inputs = self.inputs(conditions)
        return Equations(
            rest=self.resting(inputs, conditions),
            change=lambda rates, drive: self.change(self.driven(inputs, drive), rates, self.tau_ms),
            readout=lambda rates: self.recorded(rates[1]),
            tolerance=2e-5,
            longest_step_ms=1.5 * self.tau_ms,
        )

    def follow_in_time(self, conditions: Conditions, times: Times, until_ms: Scalar) -> Course:
        if type(self).predict is not Microcircuit.predict:  # the equations would miss the change
            return timing.by_series(relaxing, self, conditions, times, until_ms)
        solve, at_once = solved, SERIES_AT_ONCE
        if self.euler_steps is not None:  # fixed steps gain from long rows
            guess = len(conditions) // (self.bins_each or len(conditions))
            solve, at_once = leapfrog.course, min(max(guess, at_once), 24)
        circuit = self.replace(gain=1.0, baseline=0.0)
        area, rate = timing.by_series(solve, circuit, conditions, times, until_ms, at_once)
        scaled_area = self.gain * (self.baseline * times + (1 - self.baseline) * area)
        return Course(scaled_area, self._scaled(rate))

    def layers(self, conditions: Conditions, times_ms: Float[Array, " times"]) -> Layers:
        """Both layers' time courses, before gain and baseline. Feature 0 is the preferred one."""
        whole = self.replace(grid=Grid(), euler_steps=None)
        rates = states_at(whole, conditions, times_ms)
        shape = len(conditions), N_FEATURES
        return Layers(*(jnp.moveaxis(r.reshape(*r.shape[:2], *shape), 2, 0) for r in rates))

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        unused = frozenset(name for name in OPTIONAL - {*varying} if getattr(self, name) == 0)
        confined = "rf_diameter" not in varying and {"input_baseline", "input_blur"} <= unused
        rf_diameter = float(self.rf_diameter) if confined else None
        preferred = None if "preferred" in varying else float(self.preferred)
        usual = (self.p_pool, self.p_feat) == (4, 2) and not {"p_pool", "p_feat"} & {*varying}
        grid = smallest_grid(conditions, rf_diameter, preferred)
        model = self.replace(grid=grid, unused=unused, by_roots=usual)
        if conditions.time is None:
            return model
        bins_each = len(np.unique(conditions.time))
        return model.replace(course_steps=leapfrog.steps_for(conditions), bins_each=bins_each)

    def draft(self) -> Self:
        until_ms = min(self.readout_ms, 400.0)
        return self.replace(readout_ms=until_ms, euler_steps=max(20, math.ceil(until_ms / 7.5)))

    def working_bytes(self, conditions: Conditions) -> int:
        cells = len(self.grid.layer4) + len(self.grid.layer23(self.pool_reach))
        each = 160 * cells * len(self.grid.features)
        if conditions.time is not None:
            return 2 * each * timing.distinct_series(conditions) + 256 * len(conditions)
        dense = (cells * N_FEATURES) ** 2 if math.isinf(self.readout_ms) else 0
        return each * len(conditions) + 8 * dense

    def notices(self, conditions: Conditions) -> list[str]:
        found = []
        if leaves_grid(conditions, float(self.rf_diameter)):
            found.append(
                f"A stimulus reaches past the microcircuit's grid, which is "
                f"{(2 * EDGE + 1) / RF_WIDTH:g} times rf_diameter across. The part beyond has no "
                "effect, so the model's response is level from there on."
            )
        if conditions.time is not None or not math.isinf(self.readout_ms):
            return found
        # A symmetric state can be unstable only to asymmetry, which a mirrored grid cannot show.
        grid = self.specialize(conditions, ()).grid
        whole = self.replace(grid=Grid(grid.first, grid.last))
        return found + _steady_state(whole, conditions).notices(
            "Set a finite readout_ms, such as 150, to read the response as an experiment would."
        )


def _silence(inputs: Inputs) -> Rates:
    r4 = jnp.zeros_like(inputs.excitation)
    return r4, jnp.zeros((len(inputs.pooling), r4.shape[1]), r4.dtype)


_steady_state = program(Microcircuit.steady_state)
