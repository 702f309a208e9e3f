"""What a header spells: which standard column, and in which unit."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from attnfit.data.cells import compact
from attnfit.data.options import ReadOptions
from attnfit.data.table import TIMING, stimulus_column
from attnfit.errors import unknown

STIMULUS = ("contrast", "direction", "orientation", "position", "size", "inner_size")

# Other spellings of each standard column, in lower case and without separators.
ALIASES = {
    "neuron": "neurons neuronid neuronname cell cellid cellname unit unitid",
    "contrast": "contrasts",
    "direction": "directions dir motiondirection",
    "orientation": "orientations ori",
    "position": "positions pos",
    "size": "sizes diameter",
    "inner_size": "innersizes innerdiameter holesize holediameter",
    "attention": "attn att attend attended attentioncondition attentionstate",
    "attention_size": "attnsize",
    "attended_direction": "attendeddir attentiondirection",
    "attended_orientation": "attendedori attentionorientation",
    "rate": "rates firingrate spikerate meanrate meanfiringrate ratemean response meanresponse",
    "sem": "se stderr standarderror ratesem semrate",
    "n_trials": "trialcount numtrials numberoftrials",
    "count": "counts spikecount spikecounts nspikes numspikes spikes",
    "duration": "durations dur trialduration",
}
NAMES = {
    spelling: name
    for name, others in ALIASES.items()
    for spelling in (name.replace("_", ""), *others.split())
}

_NUMBERING = "(id|name|no|nr|num|number|idx|index)?"
_RECORDING = {
    "animal": re.compile(f"(animal|monkey|macaque|marmoset|mouse|rat|ferret|subject){_NUMBERING}"),
    "session": re.compile(f"(session|sess|recording|recordingsession){_NUMBERING}"),
    "trial": re.compile(f"trial{_NUMBERING}"),
    "block": re.compile(f"block{_NUMBERING}"),
}
# These are standard only in a table without neural responses.
CHOICES = {
    "n_yes": re.compile(r"(n|num|number|is)?(yes|correct)"),
    "answer": re.compile(r"answer|choice"),
    "stimulus": re.compile(r"stimulus|target|(correct|right)(answer|choice|response)"),
}

_EVENTS = {
    "start": re.compile(r"(trial)?start(times?)?"),
    "stop": re.compile(r"(trial)?(stop|end)(times?)?"),
    "onset": re.compile(r"((stim(ulus)?)?onsets?|stim(ulus)?on)(times?)?|eventtimes?"),
}
_SPIKE_TIME = re.compile(r"(spikes?|spk)(time(stamp)?s?|ts)")
_ANY_TIME = re.compile(r"ts?|time(stamp)?s?|samples?|spikes?")
_TIME_UNIT = re.compile(
    r"(.+?)(?:[\s_.]|(?<=[a-z])(?=[A-Z]))((?i:s|secs?|seconds|ms|msec|milliseconds|us|samples?))"
)
_INDEX = re.compile(r".*(idx|index|indices|ind|level|levels|id|code|num|number|no|step)")

# Units that may follow a name without brackets, as in `duration_ms`.
UNITS = {
    spelling: unit
    for unit, spellings in {
        "%": "% pct perc percent percentage",
        "deg": "° deg degs degree degrees dva",
        "rad": "rad rads radian radians",
        "s": "s sec secs second seconds",
        "ms": "ms msec millisecond milliseconds",
        "spikes/s": "hz sps spks spikess spikessec spikespers spikespersec spikespersecond imps",
    }.items()
    for spelling in spellings.split()
}
_HEADER = re.compile(
    rf"(?:stim(?:ulus)?(\d{{0,2}}))?({'|'.join(sorted(NAMES, key=len, reverse=True))})"
    rf"(\d{{0,2}})(?:(?:in)?({'|'.join(UNITS)}))?"
)
_TIMING = re.compile(
    r"(?:(?P<time>times?|bintime|bincent(?:re|er))|(?P<bin_ms>bin(?:width|size)?)"
    rf"|(?P<stimulus_ms>stim(?:ulus)?))(?:(?:in)?(?P<unit>{'|'.join(UNITS)}))?"
)
_BRACKETS = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Column:
    """A header that was recognized."""

    header: str
    quantity: str
    stimulus: int = 1
    unit: str = ""

    @property
    def name(self) -> str:
        return stimulus_column(self.quantity, self.stimulus)

    @property
    def is_exact(self) -> bool:
        """Whether the header is the standard name, not a synonym."""
        stem = compact(split_unit(self.header)[0])
        return stem in (compact(self.name), compact(f"{self.quantity}{self.stimulus}"))


@lru_cache(2**12)
def split_unit(header: str) -> tuple[str, str]:
    match = _BRACKETS.fullmatch(header.strip()) if len(header) < 200 else None
    is_index = match and (match[2].strip().isdigit() or ":" in match[2])
    if not match or is_index or compact(match[2]) in ("sem", "se"):
        return header, ""
    return match[1], UNITS.get(compact(match[2]), match[2].strip())


@lru_cache(2**12)
def recognize(header: str) -> Column | None:
    """The standard column that `header` spells, whatever its case, spacing and unit."""
    stem, unit = split_unit(header)
    if not (match := _HEADER.fullmatch(compact(stem))):
        return None
    quantity, number = NAMES[match[2]], match[1] or match[3]
    if number and (quantity not in STIMULUS or int(number) == 0):
        return None
    return Column(header, quantity, int(number or 1), unit or UNITS.get(match[4], ""))


def recognize_timing(header: str) -> Column | None:
    """The column of a time course that `header` spells. The cells decide whether it is one."""
    stem, unit = split_unit(header)
    stem = re.sub(r"[\s_.]s\W*$", " sec", stem, flags=re.IGNORECASE)  # time_s is not times
    if not (match := _TIMING.fullmatch(compact(stem))):
        return None
    name, unit = next(name for name in TIMING if match[name]), unit or UNITS.get(match["unit"], "")
    if name != "time" and (unit not in ("ms", "s") or compact(stem) in ("bins", "stims")):
        return None  # a bin's or a stimulus's number
    return Column(header, name, 1, unit)


def recognize_recording(header: str) -> str | None:
    """Which of animal, session, trial and block `header` spells."""
    return next(
        (name for name, form in _RECORDING.items() if form.fullmatch(compact(header))), None
    )


def recognize_choice(header: str) -> str | None:
    """Which of n_yes, answer and stimulus `header` spells."""
    return next((name for name, form in CHOICES.items() if form.fullmatch(compact(header))), None)


def split_time_unit(header: str) -> tuple[str, str]:
    """`onset_ms` as `onset` and `ms`. The unit is empty if the header names none."""
    stem, unit = split_unit(header)
    if not unit and (match := _TIME_UNIT.fullmatch(stem[:200])):
        stem, unit = match[1], UNITS.get(match[2].lower(), match[2])
    return stem, {"sample": "samples", "μs": "us"}.get(compact(unit), unit.lower())


def recognize_event(header: str) -> str | None:
    """Whether `header` spells a trial's start or stop, or a stimulus's onset."""
    stem = compact(split_time_unit(header)[0])
    return next((name for name, form in _EVENTS.items() if form.fullmatch(stem)), None)


def is_spike_time(header: str) -> bool:
    return bool(_SPIKE_TIME.fullmatch(compact(split_time_unit(header)[0])))


def names_an_index(header: str) -> bool:
    return bool(_INDEX.fullmatch(compact(header)))


def spike_time_header(headers: Sequence[str], options: ReadOptions) -> str | None:
    """The column of spike times, unless the table has responses and no `--events` asks for it."""
    for name, wanted in options.columns.items():
        if is_spike_time(name):
            return next((h for h in headers if compact(wanted) in _spellings(h)), None)
    free = [h for h in headers if h not in (*options.keep, *options.columns.values())]
    named = [header for header in free if is_spike_time(header)]
    if options.events is not None:
        named += [h for h in free if _ANY_TIME.fullmatch(compact(split_time_unit(h)[0]))]
    else:
        neural = [h for h in headers if compact(h) != "response" or h not in free]
        if {standard_name(header, options) for header in neural} & {"rate", "count"}:
            return None
    return named[0] if named else None


def _spellings(header: str) -> tuple[str, str]:
    return compact(header), compact(split_unit(header)[0])


def is_unit(text: str) -> bool:
    return compact(text) in UNITS


def count_known(cells: Sequence[str], options: ReadOptions) -> int:
    """How many of these cells are standard headers, or headers that the user named."""
    named = {compact(header) for header in (*options.columns.values(), *options.keep)}

    def is_known(cell: str) -> bool:
        if not any(map(str.isalpha, cell)):  # most cells, which are numbers
            return compact(cell) in named
        if recognize(cell) or named.intersection(_spellings(cell)):
            return True
        if options.reads_events:
            return bool(recognize_event(cell) or recognize_recording(cell))
        is_choice = recognize_choice(cell) in ("n_yes", "answer")
        return is_choice or spike_time_header([cell], options) is not None

    return sum(is_known(cell) for cell in cells if cell)


def standard_name(header: str, options: ReadOptions) -> str:
    """The standard column that a header is or was said to be; else the header itself."""
    spellings = _spellings(header)
    said = (name for name, own in options.columns.items() if header and compact(own) in spellings)
    name = next(said, None)
    if name is None and header in options.keep:
        return header
    name = name or header
    return column.name if (column := recognize(name)) else recognize_recording(name) or name


def header_for(name: str, headers: Sequence[str], options: ReadOptions, origin: str) -> str:
    """The header that a user means, by its own name or by its standard one."""
    if name in headers and name not in options.columns:
        return name
    wanted = column.name if (column := recognize(name)) else name
    found = [header for header in headers if standard_name(header, options) == wanted]
    found = [header for header in found if header in options.columns.values()] or found
    return found[0] if len(found) == 1 else find_header(name, headers, origin)


def find_header(wanted: str, headers: Sequence[str], origin: str) -> str:
    """The header that a user means by `wanted`."""
    for key in (str, compact, lambda text: compact(split_unit(text)[0])):
        if len(found := [header for header in headers if key(header) == key(wanted)]) == 1:
            return found[0]
    raise unknown(f"column of {origin}", wanted, headers)
