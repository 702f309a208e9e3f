"""Fitting several neurons or experiments with some parameters in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from attnfit.compute.devices import using_device
from attnfit.compute.trees import take
from attnfit.compute.work import Compute
from attnfit.data.read import read_table
from attnfit.errors import InputError
from attnfit.inference.fitting import fit_problem
from attnfit.inference.methods import fit_options, method_for
from attnfit.inference.problem.objective import Evaluation, NeuronObjective
from attnfit.inference.problem.options import FitOptions
from attnfit.inference.problem.posed import Posed
from attnfit.inference.problem.space import Members, Point, Space, parameter_names
from attnfit.inference.records import Estimate, Fitted, NeuronFit
from attnfit.inference.search.descent import Status
from attnfit.inference.search.multistart import Optimum, optimize
from attnfit.inference.uncertainty.bands import point_of
from attnfit.inference.uncertainty.curvature import covariance_from, curvature_estimates
from attnfit.inference.uncertainty.fit_summary import (
    EXPLANATIONS,
    Z95,
    agreement_notices,
    all_estimates,
    information_criteria,
    misfit_notices,
    neuron_error_scale,
    scores,
    shortest_offsets,
    starts_report,
    without_intervals,
)
from attnfit.models.registry import ModelLike, load_model
from attnfit.progress import Progress

MOST_PARAMETERS = 600


class JointObjective(eqx.Module):
    """The sum of the neurons' losses; its data are each table's neurons, stacked."""

    parts: tuple[NeuronObjective, ...]
    slots: tuple[Int[Array, "neurons free"], ...]
    """Where each neuron's parameters lie in the joint point."""

    def evaluate(self, point: Float[Array, " joint"], data: Sequence[Any]) -> Evaluation:
        loss, gradient = jnp.zeros((), point.dtype), jnp.zeros_like(point)
        curvature, predicted = jnp.zeros(2 * point.shape, point.dtype), []
        for part, slots, own in zip(self.parts, self.slots, data, strict=True):
            each = jax.lax.map(lambda given, part=part: part.evaluate(*given), (point[slots], own))
            loss += each.loss.sum()
            gradient = gradient.at[slots].add(each.gradient)
            curvature = curvature.at[slots[:, :, None], slots[:, None]].add(each.curvature)
            predicted.append((each.predicted, each.loss))
        return Evaluation(loss, gradient, curvature, tuple(predicted), None)

    def draft(self) -> "JointObjective | None":
        drafts = tuple(draft for part in self.parts if (draft := part.draft()) is not None)
        return JointObjective(drafts, self.slots) if drafts else None

    def working_bytes(self, data: Sequence[Any]) -> int:
        pairs = zip(self.parts, data, strict=True)
        return sum(part.working_bytes(take(own, 0)) * len(own[0]) for part, own in pairs)


@dataclass(frozen=True, eq=False)
class JointFit:
    """`parts` holds a `Fitted` for each table; `separate` is the same without any sharing."""

    status: str
    shared: dict[str, Estimate]
    parts: list[Fitted]
    joint: dict[str, Any]
    """`loss`, `n_free`, `aicc` and `bic` of the whole."""
    separate: dict[str, Any]
    """The same for the separate fits, and each neuron's `r2`."""
    notices: list[str]

    @property
    def fits(self) -> list[NeuronFit]:
        return [fit for part in self.parts for fit in part.fits]


class JointPosed:
    """One model on several tables, or on one table's neurons.

    The `shared` parameters take one value for all; every neuron has its own of the other free
    ones. The remaining arguments are those of `Posed`.
    """

    name = "joint"
    part = Posed

    def __init__(
        self, model: ModelLike, data: Any, shared: str | Iterable[str], **posed: Any
    ) -> None:
        loaded = load_model(model)
        names = parameter_names(loaded, shared)
        if not names:
            raise InputError("No parameter is shared. Name some, as in --shared v_sur,p_sur.")
        if not method_for(loaded).exact:
            raise InputError(f"Joint fits need exact gradients. Fit {loaded.label()} on its own.")
        if both := set(names) & set(parameter_names(loaded, posed.get("fix", ()))):
            raise InputError(f"{', '.join(sorted(both))} is in --shared and in --fix. Choose one.")
        tables = [read_table(d) for d in (data if isinstance(data, list | tuple) else [data])]
        self._pose([self.part(model, table, also_free=names, **posed) for table in tables], names)

    @classmethod
    def of(cls, problems: Sequence[Posed], shared: Sequence[str]) -> Self:
        """From problems in each of which the shared parameters are free."""
        joint = cls.__new__(cls)
        joint._pose(problems, shared)
        return joint

    def _pose(self, problems: Sequence[Posed], shared: Sequence[str]) -> None:
        self.problems, self.shared, self.model = list(problems), list(shared), problems[0].model
        self.notices = list(dict.fromkeys(n for problem in problems for n in problem.notices))
        self.identity = [problem.identity for problem in problems], self.shared
        count = sum(len(p.neurons) * (len(p.space) - len(shared)) for p in problems) + len(shared)
        if sum(len(problem.neurons) for problem in problems) < 2:
            raise InputError("Sharing needs two neurons or tables. Add one, or leave out --shared.")
        if count > MOST_PARAMETERS:
            raise InputError(
                f"This joint fit has {count} parameters, and the limit is {MOST_PARAMETERS}. "
                "Share more of them, free fewer, or use fewer neurons."
            )

    def options(self, starts: int | None = None, **given: Any) -> FitOptions:
        options = fit_options(self.problems[0], 16 if starts is None else starts, **given)
        if options.intervals != "curvature":
            raise InputError("A joint fit has intervals from the curvature. Leave out --intervals.")
        return options

    def solve(self, chosen: FitOptions, compute: Compute, progress: Progress) -> JointFit:
        alone = [fit_problem(p, chosen, compute, progress) for p in self.problems]
        layout = _Layout(alone, self.shared)
        starting = layout.starts(chosen)[None]
        with using_device(compute.device):
            found = optimize(
                layout.objective, layout.members, starting, chosen, progress, every_start=True
            )
        return layout.result(take(found, 0), self.notices)


class _Layout:
    """The neurons that could be fitted alone, as one point and one objective."""

    def __init__(self, alone: list[Fitted], shared: list[str]) -> None:
        self.alone, self.shared = alone, shared
        self.tables: list[tuple[Fitted, list[int], Members, np.ndarray]] = []
        entries: dict[str, tuple[Space, int]] = {}
        for number, result in enumerate(alone):
            problem = result.problem
            if indices := [i for i, fit in enumerate(result.fits) if fit.loss is not None]:
                slots = np.empty((len(indices), len(problem.space)), np.int32)
                for row, index in enumerate(indices):
                    owner = f"{problem.name} {problem.neurons[index].name}".strip()
                    twice = any(other.problem.name == problem.name for other in alone[:number])
                    for i, name in enumerate(problem.space.names):
                        key = (
                            name
                            if name in shared
                            else f"{name} of {owner}" + twice * f" ({number + 1})"
                        )
                        entries.setdefault(key, (problem.space, i))
                        slots[row, i] = list(entries).index(key)
                self.tables.append((result, indices, self._members(result, indices), slots))
        if not self.tables:
            raise InputError("No neuron could be fitted alone. Fit each table to see why.")
        fields = ("log", "declared", "bounds", "first", "chosen")
        gathered = {f: tuple(getattr(s, f)[i] for s, i in entries.values()) for f in fields}
        self.space = Space(names=tuple(entries), **gathered)
        self.unit = self._gather([members.unit for _, _, members, _ in self.tables], 0)
        data = tuple(take(members.data, None) for _, _, members, _ in self.tables)
        self.members = Members(
            data, self.space.lower[None], self.space.upper[None], self.unit[None]
        )
        parts = tuple(result.problem.objective for result, *_ in self.tables)
        self.objective = JointObjective(parts, tuple(slots for *_, slots in self.tables))  # pyright: ignore[reportArgumentType]

    @staticmethod
    def _variance(result: Fitted, index: int) -> float:
        """Without SEMs, each neuron is weighted by the residuals of its own fit."""
        neuron, loss = result.problem.neurons[index], result.fits[index].loss or 0.0
        variance, _ = neuron_error_scale(result.problem, neuron, loss)
        if not np.isfinite(variance):
            raise InputError(
                f"{result.problem.table.name} has no sem, and too few points to estimate its noise "
                "for a joint fit. Add a sem column, or free fewer parameters."
            )
        if result.problem.noise.knows_scale(neuron):
            return variance
        return max(variance, 1e-8 * float((neuron.rate**2).mean()))

    def _members(self, result: Fitted, indices: list[int]) -> Members:
        members = result.problem.members(indices)
        members.data[1].weight[:] /= [[self._variance(result, index)] for index in indices]
        return members

    def _gather(self, points: Sequence[Point], lender: int) -> Point:
        """One joint point from each neuron's; neuron number `lender` gives the shared values."""
        pairs = [
            pair
            for (*_, slots), own in zip(self.tables, points, strict=True)
            for pair in zip(slots, own, strict=True)
        ]
        joint = np.empty(len(self.space))
        for slots, point in [*pairs, pairs[lender % len(pairs)]]:
            joint[slots] = point
        return joint

    def starts(self, options: FitOptions) -> Float[np.ndarray, "starts joint"]:
        """In turn, the usual starts and the separate fits with one neuron's shared values."""
        usual = [r.problem.starts(m, options.starts, options.seed) for r, _, m, _ in self.tables]
        fitted = [
            np.array([point_of(result.problem, result.fits[i]) for i in indices])
            for result, indices, *_ in self.tables
        ]
        count = sum(map(len, fitted))
        return np.array(
            [
                self._gather(fitted, k // 2)
                if k % 2 and k // 2 < count
                else self._gather([starts[:, k] for starts in usual], k)
                for k in range(options.starts)
            ]
        )

    def result(self, found: Optimum, notices: list[str]) -> JointFit:
        point, best, code, _ = found.best
        status = str(Status(int(code)))
        if status == "not_finite":
            raise InputError(EXPLANATIONS[status])
        close = found.start_points[found.start_losses <= best.loss + Z95**2] - point
        for result, *_, slots in self.tables:
            close[:, slots] = shortest_offsets(result.problem, close[:, slots])
        covariance = covariance_from(best.curvature, self.unit)
        named = curvature_estimates(self.space, point, covariance, self.unit, Z95, close)
        named = named if status == "converged" else without_intervals(named, "not converged")
        estimates, starts = list(named.values()), starts_report(found, 1.0)
        parts = {
            id(r): replace(r, fits=list(r.fits), shared=tuple(self.shared)) for r in self.alone
        }
        points, apart, apart_free, weighted = 0, 0.0, 0, False
        for (result, indices, _, slots), (predicted, losses) in zip(
            self.tables, best.predicted, strict=True
        ):
            problem = result.problem
            for row, index in enumerate(indices):
                neuron, variance = problem.neurons[index], self._variance(result, index)
                own = dict(
                    zip(problem.space.names, (estimates[s] for s in slots[row]), strict=True)
                )
                score = scores(
                    problem, neuron, predicted[row, : len(neuron)], losses[row] * variance
                )
                score |= {"aicc": None, "bic": None} | starts
                parts[id(result)].fits[index] = NeuronFit(
                    neuron.name,
                    status,
                    all_estimates(problem.model, own),
                    covariance=covariance[np.ix_(slots[row], slots[row])].tolist()
                    if status == "converged"
                    else None,
                    **score,
                )
                points += problem.noise.sample_size(neuron)
                apart += (result.fits[index].loss or 0.0) / variance
                apart_free += len(problem.space)
                weighted |= not problem.noise.knows_scale(neuron)

        def totals(loss: float, n_free: int) -> dict[str, Any]:
            aicc, bic = information_criteria(loss, points, n_free, knows_scale=True)
            return {"loss": loss, "n_free": n_free, "aicc": aicc, "bic": bic}

        notices = [*notices, *([] if status == "converged" else [EXPLANATIONS[status]])]
        conditions = sum(len(r.problem.neurons[i]) for r, own, *_ in self.tables for i in own)
        notices += misfit_notices(float(best.loss), conditions - len(self.space))
        if weighted:
            notices.append("Neurons without a sem are weighted by the residuals of their own fits.")
        notices += agreement_notices(starts["starts_agreeing"], len(found.start_losses))
        r2 = [fit.r2 for result in self.alone for fit in result.fits]
        return JointFit(
            status,
            {name: named[name] for name in self.shared},
            list(parts.values()),
            totals(float(best.loss), len(self.space))
            | {"starts_agreeing": starts["starts_agreeing"]},
            totals(apart, apart_free) | {"r2": r2},
            notices,
        )
