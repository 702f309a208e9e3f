"""Matching all of a file's headers to the standard columns, and refusing what is in doubt."""

import re
from collections.abc import Sequence

from attnfit.data.cells import compact
from attnfit.data.checking.guesses import NO_STIMULUS, guess_responses
from attnfit.data.checking.headers import (
    ALIASES,
    CHOICES,
    NAMES,
    STIMULUS,
    UNITS,
    Column,
    find_header,
    is_spike_time,
    names_an_index,
    recognize,
    recognize_choice,
    recognize_timing,
    split_unit,
)
from attnfit.data.options import ASK, ReadOptions
from attnfit.data.raw import UnsaidError, listed, quoted
from attnfit.data.table import RECORDING, TIMING
from attnfit.errors import InputError, unknown

_MENTIONS = {
    "attention": re.compile(r"attn|atten[dt]|\batt(en)?\b"),
    "contrast": re.compile("contrast"),
}
_ORDINARY_WORDS = {"date", "site", "side", "sine", "rat", "detection", "correction", "portion"}


def match_headers(headers: Sequence[str], options: ReadOptions, origin: str) -> dict[str, Column]:
    """The standard columns among `headers`, by standard name."""
    chosen = _chosen_columns(headers, options, origin)
    settled = {find_header(header, headers, origin) for header in options.keep}
    settled |= {column.header for column in chosen.values()}
    grouped = {compact(name) for name in (*options.group_names, *options.neuron_id)}
    settled |= {h for h in headers if compact(h) in grouped and not recognize(h)}
    candidates: dict[str, list[Column]] = {}
    for header in headers:
        if header not in settled and (column := recognize(header)):
            candidates.setdefault(column.name, []).append(column)
    found = {
        name: _best(columns, origin) for name, columns in candidates.items() if name not in chosen
    } | chosen
    if not found.keys() & {"rate", "count", "n_yes", "answer", "spike_time"}:
        _refuse_wide_table([header for header in headers if header not in settled], origin)
    for header in headers:
        if (
            header not in settled
            and not recognize(header)
            and (name := _nearly_names(header, found))
        ):
            raise lookalike_error(origin, header, f"looks like '{name}', which is missing", name)
    return found


def _chosen_columns(headers: Sequence[str], options: ReadOptions, origin: str) -> dict[str, Column]:
    chosen: dict[str, Column] = {}
    for name, wanted in options.columns.items():
        label = "spike_time" if is_spike_time(name) else recognize_choice(name)
        if label := name if name in RECORDING else label:
            chosen[label] = Column(find_header(wanted, headers, origin), label)
            continue
        if not (target := recognize(name) or recognize_timing(name)):
            known = [*ALIASES, "contrast2", *TIMING, *RECORDING, *CHOICES, "spike_time"]
            raise unknown("standard column", name, known)
        header = find_header(wanted, headers, origin)
        if target.name in ("rate", "count") and is_spike_time(header):
            raise InputError(
                f"{origin}: {quoted(header)} is named as spike times, which are not responses. "
                f"Leave out --column {quoted(f'{name}={wanted}')} to count them, or rename it."
            )
        last_word = re.split(r"[\s_.]", header)[-1].casefold()
        unit = target.unit or split_unit(header)[1] or UNITS.get(last_word, "")
        chosen[target.name] = Column(header, target.quantity, target.stimulus, unit)
    return chosen


def _best(columns: list[Column], origin: str) -> Column:
    """Of several headers for one column, the one that uses the standard name itself."""
    if len(best := [column for column in columns if column.is_exact] or columns) > 1:
        name = best[0].name
        raise UnsaidError(
            f"{origin}: the columns {listed(c.header for c in best)} could each be {name}. "
            f"Rename all but one, or choose with --column {quoted(f'{name}={best[0].header}')}.",
            {"columns": {name: best[0].header}},
        )
    return best[0]


def lookalike_error(origin: str, header: str, reason: str, name: str) -> UnsaidError:
    return UnsaidError(
        f"{origin}: the column {quoted(header)} {reason}. If it is {name}, rename it or add "
        f"--column {quoted(f'{name}={header}')}; if it is something else, add "
        f"--keep {quoted(header)}.",
        {"columns": {name: header}} if _is_likely(header, name) else {},
    )


def _is_likely(header: str, name: str) -> bool:
    """A header that mentions contrast may as well be a threshold, or another stimulus's."""
    words = re.sub(
        r"contrasts?|stim(ulus)?|values?|michelson|percent|pct|%|\d", "", compact(header)
    )
    return not ("contrast" in compact(header) and words) or names_an_index(words)


def _refuse_wide_table(headers: Sequence[str], origin: str) -> None:
    sides = [
        h
        for h in headers
        if re.search("attended(mean|rate|hz)?$|attend(in|out|away)|ignored", compact(h))
    ]
    if len(sides) > 1:
        raise UnsaidError(
            f"{origin} seems to have a column of responses for each state of attention: "
            f"{listed(sides)}. Stack them with --wide attention.",
            {"wide": "attention"},
        )


def _nearly_names(header: str, found: dict[str, Column]) -> str | None:
    """The absent column that `header` may be meant as, and whose default would take its place."""
    words = re.findall(r"[^\W_]+|%", split_unit(header)[0].casefold())
    key = compact("".join(words[:-1] if words[1:] and words[-1] in UNITS else words))
    stem = key.rstrip("0123456789")
    number = key[len(stem) :]
    if stem in _ORDINARY_WORDS or stem.startswith("reference") or len(key) > 60:
        return None
    present = set(found)
    for either in ({"rate", "count"}, {"direction", "orientation"}):
        present |= either if either & present else set()
    if found.keys() & {"n_yes", "answer"}:
        present |= {"rate", "count", "sem"}
    if "count" not in found:
        present.add("duration")
    for spelling, quantity in NAMES.items():
        numbered = quantity in STIMULUS and number not in ("", "0", "1")
        name = quantity + number if numbered else quantity
        if name in present or not (spelling == compact(quantity) or len(spelling) > 7):
            continue
        slips = 2 if len(spelling) > 7 and stem[:1] == spelling[0] else 1
        if len(spelling) < 4:
            close = sorted(stem) == sorted(spelling)
        else:
            close = _within_edits(stem, spelling, slips)
        if close:
            return name
    mentioned = (name for name, mention in _MENTIONS.items() if mention.search(" ".join(words)))
    return next((name for name in mentioned if name not in present), None)


def _within_edits(a: str, b: str, edits: int) -> bool:
    """Whether so many wrong, missing, extra or swapped letters can turn `a` into `b`."""
    if abs(len(a) - len(b)) > edits:
        return False
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if not (a and b):
        return True
    rests = [(a[1:], b[1:]), (a[1:], b), (a, b[1:])]
    if a[:2] == b[1::-1]:
        rests.append((a[2:], b[2:]))
    return any(_within_edits(*rest, edits - 1) for rest in rests)


def no_known_column(
    origin: str, headers: Sequence[str], options: ReadOptions, usable: Sequence[str] | None = None
) -> UnsaidError:
    """`usable` are the headers that could be columns, if not all."""
    match_headers(headers, options, origin)  # a misspelling has a more exact message
    has = f"It has {listed(headers) or 'nothing'}"
    if options.reads_events:
        return UnsaidError(
            f"{origin} names no column of onsets or stimuli. {has}. Give it a header, and name the "
            "onsets, as in --align COLUMN.",
            {"align": ASK},
        )
    guess = guess_responses([h for h in (headers if usable is None else usable) if h])
    values = [float(h) for h in headers if re.fullmatch(r"-?\d+(\.\d*)?(e[+-]?\d+)?", h.strip())]
    if (
        headers
        and len(values) == len(headers)
        and (values != sorted(set(values)) or not values[1:])
    ):
        remedy = "If these are bare numbers, read them with --array rate or --array spike_time."
        guess = {"array": {ASK: ""}, "axes": [ASK] * (1 + bool(values[1:]))}
    elif "wide" in guess:
        remedy = "If it has a column for each condition or neuron, say which with --wide."
    else:
        response = guess.get("columns", {}).get("rate", ASK)
        example = quoted(f"rate={'HEADER' if response == ASK else response}")
        remedy, guess = f"{NO_STIMULUS} Name the responses too, as in --column {example}.", {}
    return UnsaidError(
        f"{origin} has no column with a standard name, such as contrast, attention, rate or count. "
        f"{has}. {remedy}",
        guess,
    )
