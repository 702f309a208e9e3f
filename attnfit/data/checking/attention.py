"""The attention column, and other columns that may be attention under another name."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Int

from attnfit.data.cells import AWAY, BLANK, UNKNOWN, compact, few_words, is_number, parse_attention
from attnfit.data.checking.columns import Columns
from attnfit.data.checking.header_matching import lookalike_error
from attnfit.data.options import ASK
from attnfit.data.raw import UnsaidError, counted, quoted
from attnfit.data.table import PASSED_OVER

_CUE = re.compile(
    r"(pre|spatial|is)?cue?(s|d|ing)?(d?(in)?rf|valid|type|cond|side|loc|pos|state).*"
)
_CUE_ALONE = re.compile(r"(pre|spatial|is)?cu(e|es|ed|e?ing)|validity|focus|(target)?inrf")
_CONDITION = re.compile("cue|validity|cond|type|task")


def read_attention(columns: Columns, n_stimuli: int) -> Int[np.ndarray, " rows"]:
    if "attention" not in columns:
        return np.zeros(len(columns), int)
    header, words = columns.found["attention"].header, few_words(columns.cells("attention"))
    attention = parse_attention(columns.cells("attention"))
    remedy = "Write away, in, or the number of the attended stimulus"
    codes = sorted((w.removesuffix(".0") for w in words if is_number(w)), key=lambda w: w.zfill(9))
    guess = {"recode": {header: dict.fromkeys(codes, ASK)}} if codes[1:] else {}
    lowest, highest = attention.min(initial=AWAY), attention.max(initial=AWAY)
    if lowest == UNKNOWN or highest > n_stimuli:
        unread = (attention == UNKNOWN) | (attention > n_stimuli)
        cell = str(columns.cells("attention").iloc[unread.argmax()]).removesuffix(".0")
        example = quoted(f"{header}:{'1=in,' * (cell != '1' and '1' in codes)}{cell}=away")
        recode = f"{remedy}, or say what each code means, as in --recode {example}."
        lacking = f"names a stimulus that the table lacks: it describes {n_stimuli}"
        problem = "does not say where attention is" if attention[unread][0] < 0 else lacking
        columns.refuse(unread, "attention", f"{problem}. {recode}", guess)
    if _cues_are_groups(columns, header, words):
        return np.zeros(len(columns), int)  # each is fitted by itself, with no gain on top
    if lowest == BLANK:
        blank = attention == BLANK
        # Beside rows that say "away", a blank is more likely an omission or a ditto.
        if (attention == AWAY).any():
            columns.refuse(blank, "attention", f"does not say where attention is. {remedy}.")
        columns.note(
            "blank_attention",
            f"Attention is blank in {counted(int(blank.sum()), 'row')}, taken as away.",
        )
        attention[blank] = AWAY
    return attention.astype(int)


def _cues_are_groups(columns: Columns, header: str, words: list[str]) -> bool:
    """A neutral cue divides attention and an invalid one draws it away, so both need a choice."""
    neutral = next((word for word in words if "neutral" in word), None)
    invalid = next((word for word in words if "invalid" in word), None)
    if neutral and invalid and header in columns.grouped:
        columns.raw.frame[header + PASSED_OVER] = columns.cells("attention")
        return True
    if neutral and invalid:
        raise UnsaidError(
            f"{columns.raw.origin}, column {quoted(header)}: it has both {quoted(invalid)} and "
            f"{quoted(neutral)} cues, and the models have one state of attention away. Pool them "
            f"with --recode {quoted(f'{header}:{neutral}=away')}, drop one with --where "
            f"{quoted(f'{header}!={neutral}')}, or fit each cue by itself with --group "
            f"{quoted(header)}.",
            {"where": [f"{header}!={neutral}"]},
            "It compares valid with invalid cues, and leaves out the neutral ones.",
        )
    if neutral and (others := [w for w in words if re.search("unatt|ignor|uncued", w)]):
        columns.note(
            "cues_merged",
            f"{quoted(neutral)} and {quoted(others[0])} are pooled as attention away. To drop one, "
            f"add --where {quoted(f'{header}!={neutral}')}.",
        )
    return False


def doubt_about_cue(origin: str, header: str, cells: pd.Series) -> UnsaidError | None:
    """The stop for a column of cues, which a model that reads the column itself never meets."""
    key = compact(header)
    is_cue = _CUE.fullmatch(key) or _CUE_ALONE.fullmatch(key)
    if not (is_cue or _CONDITION.search(key)) or len(words := few_words(cells)) < 2:
        return None
    if not (is_cue or {"valid", "invalid"} <= set(words)):
        return None
    reason = "seems to hold the cue, and without it cued and uncued trials would be pooled"
    return lookalike_error(origin, header, reason, "attention")
