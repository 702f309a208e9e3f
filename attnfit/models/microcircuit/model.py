"""Beuth & Hamker 2015, Vision Research 116:241. Equation numbers are the paper's."""

import math
from collections.abc import Collection
from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from attnfit.data.conditions import Conditions
from attnfit.models.kit.base import Model, Scalar
from attnfit.models.kit.dynamics import TAU_MS, integrate, with_forward_sensitivities
from attnfit.models.kit.maths import circular_distance, power
from attnfit.models.kit.parameters import parameter, setting
from attnfit.models.kit.steady_state import Equilibrium, equilibrium_near
from attnfit.models.microcircuit.grid import N_FEATURES, RF_WIDTH, Grid, smallest_grid

# Conditions and features share one long axis: loops over it vectorize, and every connection is
# a plain matrix product.
Layer4 = Float[Array, "x4 conditions_by_features"]
Layer23 = Float[Array, "x2 conditions_by_features"]

SIGMA_L4, SIGMA_L23 = 0.3, 2.0
SETTLING_MS = 3000.0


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

    # fmt: off
    gain: Scalar = parameter(
        1.0, (1e-3, 1e4), unit="spikes/s", about="response to a model rate of 1",
        typical=(0.7, 2.5), scale="rate", log=True)
    baseline: Scalar = parameter(
        0.0, (0, 0.95), symbol="b", about="unmodulated baseline, as a share of gain",
        typical=(0, 0.3))
    v_in: Scalar = parameter(
        3.0, (0.01, 1000), symbol="vIn-L4", about="strength of the input",
        typical=(0.7, 40), log=True, free_when=("contrast_curve", "size"))
    p_e: Scalar = parameter(
        2.0, (0.25, 6), symbol="pE", about="exponent of the input",
        typical=(0.8, 3), log=True, free_when="contrast_curve")
    p_pool: Scalar = parameter(
        4.0, (1, 8), symbol="pPool", about="exponent of spatial pooling",
        typical=(2, 6), log=True, free_when=())
    v_feat: Scalar = parameter(
        3.0, (0.01, 20), symbol="vFEAT", about="strength of feature suppression",
        typical=(0.5, 4), log=True, free_when=("pairs+feature", "attended_feature"))
    p_feat: Scalar = parameter(
        2.0, (0.25, 6), symbol="pFEAT", about="exponent of feature suppression",
        typical=(1, 3), log=True, free_when=())
    v_sur: Scalar = parameter(
        0.5, (0.01, 20), symbol="vSUR", about="strength of surround suppression",
        typical=(0.2, 2), log=True, free_when=("size", "position", "attention_size"))
    p_sur: Scalar = parameter(
        1.0, (0.25, 6), symbol="pSUR", about="exponent of surround suppression",
        typical=(0.5, 3), log=True, free_when="size")
    v_fef: Scalar = parameter(
        3.0, (0, 50), symbol="vFEF-L4", about="strength of spatial attention",
        typical=(0.2, 6), free_when=("attention", "attention_size"))
    v_pfc: Scalar = parameter(
        0.5, (0, 10), symbol="vPFC-L2", about="strength of feature attention",
        typical=(0, 1), free_when="attended_feature")
    v_feedback: Scalar = parameter(
        1.0, (0, 5), symbol="vL2-L4", about="amplification of layer 4 by layer 2/3",
        typical=(0.5, 2), free_when=())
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
        typical=(0.25, 4), scale="space", log=True, free_when=("size", "position"))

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

    def inputs(self, c: Conditions) -> Inputs:
        """Eqs. 6, 7 and 15, and the connections."""
        grid, dtype = self.grid, c.contrast.dtype
        x4, x2 = grid.layer4, grid.layer23(self.pool_reach)
        cells = jnp.asarray(grid.features / N_FEATURES, dtype)

        def tuning(feature: Array, period: Array, decay: Array | float) -> Array:
            turns = (feature - self.preferred) / period
            return jnp.exp(-decay * circular_distance(turns[..., None], cells, 1.0))

        def cover(centre: Array, size: Array) -> Array:
            """The share of each position's unit width that a region covers."""
            x = jnp.asarray(x4, dtype).reshape(-1, *[1] * centre.ndim)
            edge = lambda side: (centre + side * size / 2) * RF_WIDTH / self.rf_diameter  # noqa: E731
            return jnp.clip(edge(1) - x, -0.5, 0.5) - jnp.clip(edge(-1) - x, -0.5, 0.5)

        def pool_weights(to: np.ndarray, source: np.ndarray) -> Array:
            d = grid.distances(to, source)
            weight = jnp.asarray(np.where(d <= self.pool_reach, np.exp(-(d**2) / 8), 0), dtype)
            return power(weight, self.p_pool).sum(0)

        tuned = tuning(c.feature, c.period[:, None], self.tuning_decay)
        tuned = self.tuning_floor + (1 - self.tuning_floor) * tuned
        stimuli = ((c.contrast * cover(c.position, c.size))[..., None] * tuned).sum(2)
        stimuli = stimuli.reshape(len(x4), -1)
        fef = cover(c.attention_position, c.attention_size).repeat(len(cells), axis=1)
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

    def _run(
        self,
        inputs: Inputs,
        until_ms: Array | float,
        save_at_ms: Array | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> list[Array]:
        """Both layers from rest, each as `[times,] positions, conditions, features`."""

        def change(rates: tuple[Layer4, Layer23]) -> tuple[Layer4, Layer23]:
            r4, r2 = rates
            return (
                (self.layer4_target(inputs, r2) - r4) / TAU_MS,
                (self.layer23_target(inputs, r4) - r2) / TAU_MS,
            )

        r4 = jnp.zeros_like(inputs.excitation)
        rest = r4, jnp.zeros((len(inputs.pooling), *r4.shape[1:]), r4.dtype)
        rates = integrate(
            change,
            rest,
            until_ms,
            save_at_ms=save_at_ms,
            # The early, rough part of the transient is mostly forgotten by the readout; short
            # steps keep the late part far more accurate than the tolerance.
            tolerance=1e-4,
            longest_step_ms=1.5 * TAU_MS,
            fixed_steps=self.euler_steps,
            adjoint=adjoint,
        )
        return [rate.reshape(*rate.shape[:-1], -1, len(inputs.rivalry)) for rate in rates]

    def steady_state(self, conditions: Conditions) -> Equilibrium:
        """Layer 2/3 at the equilibrium that it approaches from rest, with conditions first."""
        fixed, c = jax.lax.stop_gradient((self, conditions))
        _, settled = fixed._run(fixed.inputs(c), SETTLING_MS, adjoint=diffrax.ForwardMode())

        def solve(condition: Conditions, guess: Array) -> Equilibrium:
            inputs = self.inputs(condition[None])
            return equilibrium_near(
                lambda r2: self.layer23_target(inputs, self.layer4_target(inputs, r2)), guess
            )

        return jax.lax.map(lambda each: solve(*each), (conditions, settled.swapaxes(0, 1)))

    @property
    def _recorded(self) -> int:
        """The index of the layer 2/3 cells at the centre."""
        return int(np.flatnonzero(self.grid.layer23(self.pool_reach) == 0)[0])

    def _scaled(self, rate: Array) -> Array:
        """Eq. 18, in the data's unit."""
        return self.gain * (self.baseline + (1 - self.baseline) * rate)

    def predict(self, conditions: Conditions) -> Float[Array, " conditions"]:
        if math.isinf(self.readout_ms):
            return self._scaled(self.steady_state(conditions).state[:, self._recorded, 0])

        @with_forward_sensitivities
        def recorded_rate(given: tuple[Microcircuit, Conditions]) -> Array:
            model, c = given
            _, r2 = model._run(model.inputs(c), model.readout_ms, adjoint=diffrax.ForwardMode())
            return r2[model._recorded, :, 0]

        # The circuit does not depend on the output's scale, so spare it those two derivatives.
        return self._scaled(recorded_rate((self.replace(gain=1.0, baseline=0.0), conditions)))

    def response(self, condition: Conditions) -> Scalar:
        return self.predict(condition[None])[0]

    def time_course(
        self, conditions: Conditions, times_ms: Float[Array, " times"]
    ) -> Float[Array, "conditions times"]:
        _, r2 = self._run(self.inputs(conditions), times_ms[-1], times_ms)
        return self._scaled(r2[:, self._recorded, :, 0].T)

    def layers(self, conditions: Conditions, times_ms: Float[Array, " times"]) -> Layers:
        """Both layers' time courses, before gain and baseline. Feature 0 is the preferred one."""
        whole = self.replace(grid=Grid())
        rates = whole._run(whole.inputs(conditions), times_ms[-1], times_ms)
        return Layers(*(jnp.moveaxis(rate, 2, 0) for rate in rates))

    def specialize(self, conditions: Conditions, varying: Collection[str]) -> Self:
        confined = not {"rf_diameter", "input_baseline"} & set(varying) and self.input_baseline == 0
        rf_diameter = float(self.rf_diameter) if confined else None
        preferred = None if "preferred" in varying else float(self.preferred)
        return self.replace(grid=smallest_grid(conditions, rf_diameter, preferred))

    def draft(self) -> Self:
        until_ms = min(self.readout_ms, 400.0)
        return self.replace(readout_ms=until_ms, euler_steps=max(30, math.ceil(until_ms / 5)))

    def working_bytes(self, conditions: Conditions) -> int:
        cells = len(self.grid.layer4) + len(self.grid.layer23(self.pool_reach))
        dense = (cells * N_FEATURES) ** 2 if math.isinf(self.readout_ms) else 0
        return 8 * (20 * cells * len(self.grid.features) * len(conditions) + dense)

    def notices(self, conditions: Conditions) -> list[str]:
        if not math.isinf(self.readout_ms):
            return []
        # A symmetric state can be unstable only to asymmetry, which a mirrored grid cannot show.
        grid = self.specialize(conditions, ()).grid
        whole = self.replace(grid=Grid(grid.first, grid.last))
        return _steady_state(whole, conditions).notices(
            "Set a finite readout_ms, such as 150, to read the response as an experiment would."
        )


_steady_state = eqx.filter_jit(Microcircuit.steady_state)
