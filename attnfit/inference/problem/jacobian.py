"""A model's responses and their Jacobian, from one program for any parameters and any table.

The values of all parameters are data to that program, and so are the directions of differentiation.
It takes the conditions in blocks of a fixed size.
"""

import contextlib
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from attnfit.compute import built_in
from attnfit.compute.devices import CPU_CACHE_BYTES
from attnfit.compute.precision import cast, computing_in
from attnfit.compute.programs import brief_program
from attnfit.compute.question import current_question, one_question
from attnfit.compute.trees import in_batches, take
from attnfit.data.conditions import Conditions
from attnfit.errors import InputError
from attnfit.models.kit.base import Model
from attnfit.models.kit.forward import forward_mode_only
from attnfit.models.kit.shortcuts import gain_and_baseline, has_reverse_mode

Values = Float[np.ndarray, "points names"]
Columns = dict[str, Float[np.ndarray, " points"]]
Linearized = tuple[
    Float[np.ndarray, "points conditions"], Float[np.ndarray, "points conditions names"]
]

DIRECTIONS = 6
"""Derivatives in one call. More take further calls."""
BLOCK_CONDITIONS = 24
BLOCK_BYTES = 2**18
"""A large circuit takes fewer conditions at once, so that little is spent on padding."""
MOST_SLOTS = 32


def linearize(
    model_at: Callable[[Array], Model], point: Float[Array, " free"], conditions: Conditions
) -> tuple[Float[Array, " conditions"], Float[Array, "conditions free"]]:
    """The responses of `model_at(point)`, and their Jacobian, inside compiled code."""

    def response(point: Array, condition: Conditions) -> Array:
        return model_at(point).response(condition)

    def predict(point: Array) -> tuple[Array, Array]:
        predicted = model_at(point).predict(conditions)
        return predicted, predicted

    if conditions.time is None and has_reverse_mode(model_at(point)):
        return jax.vmap(jax.value_and_grad(response), (None, 0))(point, conditions)
    jacobian, predicted = jax.jacfwd(predict, has_aux=True)(point)
    return predicted, jacobian


def padded_width(width: int) -> int:
    """A round number of conditions, at most an eighth more, so that similar tables are alike."""
    step = max(4, 2 ** (width.bit_length() - 4))
    return width + -width % step


class Linearizer:
    """Call it for the responses, and their derivatives by `names`, at many values of those.

    Args:
        model: A model that was specialized with at least these parameters varying.
        names: The parameters to differentiate by, in their own units.
        example: One point's conditions.
        precision: That of the model's arithmetic. Results are in double precision.
    """

    def __init__(
        self, model: Model, names: Sequence[str], example: Conditions, precision: str
    ) -> None:
        self.names, self.precision, self.fixed = tuple(names), precision, model.values()
        # Derivatives by a gain and a baseline need no solve.
        self.scaling = gain_and_baseline(model) or ()
        if self.scaling:
            model = model.replace(**dict(zip(self.scaling, (1.0, 0.0), strict=True)))
        self.model = cast(model, precision)
        self.wanted = tuple(name for name in names if name not in self.scaling)
        self.every = tuple(name for name in self.fixed if name not in self.scaling)
        self.is_ours = built_in.describe(jax.tree.structure(model)) is not None

        self.block, self.directions = padded_width(len(example)), DIRECTIONS
        if model.stochastic:  # a network's conditions share work, and each derivative is costly
            self.block, self.directions = len(example), max(1, len(self.wanted))
        elif example.time is not None:  # a condition's bins share a solve, and that is costly
            self.directions = max(4, len(self.wanted) + -len(self.wanted) % 4)
        elif self.is_ours:  # a user's `predict` may want all of its conditions together
            fitting = BLOCK_BYTES // model.working_bytes(example[:1])
            self.block = int(np.clip(fitting // 4 * 4, 4, BLOCK_CONDITIONS))
        self.example = cast(example[np.minimum(np.arange(self.block), len(example) - 1)], precision)
        slot_bytes = model.working_bytes(self.example) * (1 + self.directions)
        self.slots = 1 << (
            int(np.clip(CPU_CACHE_BYTES // slot_bytes, 1, MOST_SLOTS)).bit_length() - 1
        )
        self._programs: dict[bool, list[Callable[..., tuple[Array, Array]]]] = {}

    def __call__(self, values: Values, conditions: Conditions) -> Linearized:
        """Each point has its own row of `conditions`."""
        given = dict(zip(self.names, values.T, strict=True))
        with computing_in(self.precision):
            predicted, jacobian = self._of_the_unscaled(given, conditions)
        if not self.scaling:
            return predicted, jacobian
        gain, baseline = (np.reshape(given.get(n, self.fixed[n]), (-1, 1)) for n in self.scaling)
        by_gain = baseline + (1 - baseline) * predicted
        by = dict(
            zip(self.wanted, gain * (1 - baseline) * np.moveaxis(jacobian, -1, 0), strict=True)
        )
        by |= dict(zip(self.scaling, (by_gain, gain * (1 - predicted)), strict=True))
        return gain * by_gain, np.stack([by[name] for name in self.names], -1)

    def _of_the_unscaled(self, given: Columns, conditions: Conditions) -> Linearized:
        """A fixed parameter's derivative may be NaN or may not exist, which spoils the others.

        Then a program for just these parameters takes over.
        """
        known, refusal = current_question().known, ("not differentiable", type(self.model))
        if refusal not in known and not self.model.stochastic:
            try:
                predicted, jacobian = self._run(given, conditions, shared=True)
            except Exception as error:
                if self.is_ours or isinstance(error, InputError):
                    raise
                known[refusal] = True
            else:
                solved = np.isfinite(predicted).all(1)
                spoiled = np.flatnonzero(solved & ~np.isfinite(jacobian).all((1, 2)))
                if len(spoiled):
                    again = take((given, conditions), spoiled)
                    jacobian[spoiled] = self._run(*again, shared=False)[1]
                return predicted, jacobian
        return self._run(given, conditions, shared=False)

    def _run(self, given: Columns, conditions: Conditions, shared: bool) -> Linearized:
        """On the `shared` program, or on one in which only the wanted parameters can move."""
        moving, (count, width) = self.every if shared else self.wanted, conditions.period.shape
        if shared not in self._programs:
            n_calls = max(1, -(-len(self.wanted) // self.directions))
            directions = np.zeros((n_calls * self.directions, len(moving)), self.precision)
            directions[np.arange(len(self.wanted)), [moving.index(n) for n in self.wanted]] = 1
            self._programs[shared] = [
                _along.partial(self.model, moving, shared, self.example, some)
                for some in np.split(directions, n_calls)
            ]

        # A row holds a point's values and one block of its conditions: each array is a transfer.
        values = np.empty((count, len(moving)))
        for column, name in enumerate(moving):
            values[:, column] = given.get(name, self.fixed[name])
        n_blocks = -(-width // self.block)
        padded = np.minimum(np.arange(n_blocks * self.block), width - 1)
        blocks = [x[:, padded].reshape(count * n_blocks, -1) for x in jax.tree.leaves(conditions)]
        rows = np.concatenate([values.repeat(n_blocks, 0), *blocks], 1, dtype=self.precision)

        parts = [in_batches(run, self.slots, rows) for run in self._programs[shared]]
        predicted = parts[0][0].reshape(count, -1)[:, :width].astype(float)
        jacobian = np.concatenate([part[1] for part in parts], -1, dtype=float)
        jacobian = jacobian.reshape(count, len(padded), -1)
        return predicted, jacobian[:, :width, : len(self.wanted)]


@brief_program
def _along(
    model: Model,
    moving: tuple[str, ...],
    shared: bool,
    example: Conditions,
    directions: Float[Array, "directions moving"],
    rows: Float[Array, "slots columns"],
) -> tuple[Float[Array, "slots conditions"], Float[Array, "slots conditions directions"]]:
    """Responses at each row's values and conditions, and their derivatives along the directions."""
    _, unravel = ravel_pytree((directions[0], example))

    def one_slot(row: Array) -> tuple[Array, Array]:
        values, conditions = unravel(row)

        def model_at(step: Array) -> Model:
            return model.replace(**dict(zip(moving, values + step @ directions, strict=True)))

        return linearize(model_at, jnp.zeros(len(directions), row.dtype), conditions)

    with forward_mode_only() if shared else contextlib.nullcontext():
        if len(rows) > 1:
            return jax.vmap(one_slot)(rows)
        # Batching a solver's loops is slow to trace and to run, even for a batch of one.
        predicted, jacobian = one_slot(rows[0])
        return predicted[None], jacobian[None]


@one_question()
def approximate_jacobians(
    model: Model, names: Sequence[str], values: Values, conditions: Conditions
) -> Linearized:
    """Responses and their derivatives at each point, on that point's own row of `conditions`.

    `model` is specialized already. Its fast approximation serves, since these only guide a choice.
    """
    linearizer = Linearizer(model.draft() or model, names, conditions[0], "float64")
    return linearizer(np.asarray(values, float), conditions)
