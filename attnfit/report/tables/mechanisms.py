"""Which mechanisms a fit shows: the answer in a sentence, and the tests in a table."""

from collections.abc import Collection, Sequence
from typing import Any

from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from attnfit.inference.problem.specification import ProblemSpec
from attnfit.inference.records import Fitted
from attnfit.inference.uncertainty.mechanisms import LEVEL, Mechanisms, is_attention, is_claimed
from attnfit.notices import code_of
from attnfit.report.tables.terminal import grid, group_name, limits_text, number

MOST_GROUPS = 4
NOT_THE_ONLY_ONE = "Another model's mechanism may do as well. To test that, run attnfit compare."
MISFIT = "This model does not fit, so its parameters may only stand in for the real mechanism."


def listed(words: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def p_text(p: float | None) -> str:
    if p is None:
        return "–"
    return "<1e-10" if p < 1e-10 else f"{p:.0e}".replace("e-0", "e-") if p < 1e-3 else f"{p:.2g}"


def _p_clause(p: float) -> str:
    return f"p < {p_text(p)[1:]}" if p < 1e-10 else f"p = {p_text(p)}"


def _effect(name: str, test: dict[str, Any]) -> str:
    """The name with its p-value, and with its size where the data determine that."""
    limits, p = test.get("ci95"), _p_clause(test["p_adjusted"])
    if not limits or None in limits:
        return f"{name} ({p})"
    return f"{name} ({number(test['estimate'], 3)}, 95% {limits_text(limits)}; {p})"


def attention_answer(tests: Mechanisms, untested: Collection[str] = ()) -> str:
    """What these tests of attention's mechanisms show, for a neuron or for a population.

    Args:
        tests: Entries of `mechanisms`, all of attention's.
        untested: Further mechanisms of attention that the model has, and that were held fixed.
    """
    done = {name: test for name, test in tests.items() if test["p"] is not None}
    first = next(iter(tests.values()))
    if not done:
        over = " over the neurons" * ("scope" in first)
        return f"Attention's effect could not be tested{over}.{_singly(tests, 0)}"
    shown = [_effect(name, test) for name, test in done.items() if is_claimed(test)]
    absent = [name for name, test in done.items() if not is_claimed(test)]
    together = first.get("p_together", first["p"])
    if shown:
        answer = f"Attention acts through {listed(shown)}."
        if (rest := p_of_the_rest(done)) is not None:
            either = f"{listed(absent, 'or')} ({_p_clause(rest)})"
            answer += f" It also acts through {either}, but the data cannot say which."
        elif absent:
            answer += f" The data do not show {listed(absent, 'or')}."
    elif together is not None and together < LEVEL:
        answer = (
            f"Attention acts ({_p_clause(together)}), but the data cannot say whether through "
            f"{listed(absent, 'or')}."
        )
    else:
        least = min(test["p_adjusted"] for test in done.values()) if together is None else together
        whose = "consistent effect of attention over the neurons" if "scope" in first else ""
        answer = f"The data show no {whose or 'effect of attention'} ({_p_clause(least)})."
        return answer + _singly(tests, max(1, 3 * LEVEL * first.get("n_neurons", 1)))
    if untested:
        answer += f" The fixed {listed(list(untested))} may be what acts instead."
    return answer


def p_of_the_rest(tests: Mechanisms) -> float | None:
    """If one mechanism is shown and the others are needed only as a set, that set's p-value."""
    shown = [test for test in tests.values() if is_claimed(test)]
    p = shown[0].get("p_others") if len(shown) == 1 else None
    return p if p is not None and p < LEVEL else None


def _singly(tests: Mechanisms, by_chance: float) -> str:
    """How many neurons show an effect on their own, if that is more than chance would give."""
    counts = [
        f"{test['n_significant']} of {test['n_neurons']} show {name}"
        for name, test in tests.items()
        if test.get("n_significant", 0) > by_chance
    ]
    return f" Taken singly, {listed(counts)}." if counts else ""


def _tests_of(result: Fitted) -> list[tuple[str, Mechanisms]]:
    """The population's tests, or a lone neuron's for each of its groups, with their sizes."""
    if result.mechanisms:
        return [("", result.mechanisms)]
    if len(result.fits) > MOST_GROUPS or len({fit.neuron for fit in result.fits}) > 1:
        return []
    tests = []
    for fit in (fit for fit in result.fits if fit.mechanisms):
        sizes = {n: {"estimate": e.value, "ci95": e.ci95} for n, e in fit.parameters.items()}
        sized = {name: test | sizes[name] for name, test in fit.mechanisms.items()}
        tests.append((group_name(result, fit.group), sized))
    return tests


def fit_answer(result: Fitted) -> list[str]:
    """The sentences with which a fit's report opens; none if no mechanism was free."""
    problem, sentences = result.problem, []
    declared = problem.model.parameters()
    attention = [name for name, parameter in declared.items() if is_attention(parameter)]
    # Of the model's ways to the same kind of attention, those that this fit held fixed.
    spatial = "attention" in problem.aspects
    untested = [
        name
        for name in attention
        if spatial
        and name not in problem.space.names
        and any("attention" in rule.split("+") for rule in declared[name].free_when)
    ]
    acts = False
    for group, tests in _tests_of(result):
        ours = {name: test for name, test in tests.items() if name in attention}
        parts = [attention_answer(ours, untested)] if ours else []
        acts |= any(map(is_claimed, ours.values()))
        others = {name: test for name, test in tests.items() if name not in attention}
        if needed := [
            f"{n} ({_p_clause(t['p_adjusted'])})" for n, t in others.items() if is_claimed(t)
        ]:
            parts.append(f"The fit needs {listed(needed)}.")
        if parts:
            sentences.append(f"{group}: " * bool(group) + " ".join(parts))
    if acts and (left_on := _left_on(problem, attention)):
        sentences.append(f"Or that only offsets {listed(left_on)}, which the fit held switched on.")
    if acts and _mostly_misfit(result):
        sentences.append(MISFIT)
    elif acts and len(set(attention) & set(problem.space.names)) == 1 and not untested:
        sentences.append(NOT_THE_ONLY_ONE)
    return sentences


def _left_on(problem: ProblemSpec, mechanisms: Sequence[str]) -> list[str]:
    """Those that are fixed and act. A neuron without them would need another to undo them."""
    declared, values = problem.model.parameters(), problem.model.values()
    return [
        name
        for name in mechanisms
        if name not in problem.space.names
        and declared[name].is_free_for(problem.aspects)
        and values[name] != values.get(declared[name].off_equals, declared[name].off)
    ]


def _mostly_misfit(result: Fitted) -> bool:
    misfits = [any(code_of(n) == "lack_of_fit" for n in fit.notices) for fit in result.fits]
    return 2 * sum(misfits) > len(misfits)


def mechanism_grid(tests: Mechanisms, heading: str = "Mechanism") -> Table:
    """A row for each test, with the size over a population and how many neurons show it."""
    over_neurons = "scope" in next(iter(tests.values()))
    header = [heading, "Off at", "p", "Adjusted p"]
    rows = [[n, t["off"], p_text(t["p"]), p_text(t["p_adjusted"])] for n, t in tests.items()]
    if over_neurons:
        header += ["Size", "95%", "Shown singly by"]
        for row, test in zip(rows, tests.values(), strict=True):
            count = f"{test['n_significant']} of {test['n_neurons']}"
            row += [number(test["estimate"], 3), limits_text(test["ci95"]), count]
    return grid(header, rows)


def mechanism_report(result: Fitted) -> list[RenderableType]:
    """The table of tests, and for a population what they generalize over."""
    parts: list[RenderableType] = []
    for group, tests in _tests_of(result):
        parts.append(mechanism_grid(tests, f"Mechanism ({group})" if group else "Mechanism"))
        if scope := next(iter(tests.values())).get("scope"):
            parts.append(Text(scope))
    return parts
