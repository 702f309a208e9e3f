"""A reproduction as a terminal table, as JSON and as files."""

import dataclasses
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from attnfit.files import write_json
from attnfit.papers.claims import Claim, Reproduction
from attnfit.report.style import save_figure

_VERDICTS = {True: ("holds", "green"), False: ("FAILS", "bold red"), None: ("undecided", "yellow")}


def claims_table(reproduction: Reproduction) -> Table:
    """A row for each claim. Numbers in brackets point to `claim_notes`."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Figure", overflow="fold")
    for heading in ("Claim", "Published", "Ours", "Holds if"):
        table.add_column(heading, overflow="fold")
    table.add_column("Verdict", no_wrap=True)
    notes = _notes(reproduction.claims)
    for claim in reproduction.claims:
        mark = f" [{notes.index(claim.note) + 1}]" if claim.note else ""
        error = "" if claim.error is None else f" ± {claim.error:.2g}"
        cells = (claim.name + mark, _shown(claim.published), _shown(claim.ours) + error)
        verdict = Text(*_VERDICTS[_verdict(claim)])
        table.add_row(*map(Text, (claim.figure, *cells, claim.criterion)), verdict)
    return table


def claim_notes(reproduction: Reproduction) -> list[str]:
    return [f"[{number}] {note}" for number, note in enumerate(_notes(reproduction.claims), 1)]


def tally(reproduction: Reproduction) -> str:
    verdicts = [_verdict(claim) for claim in reproduction.claims]
    others = (("failing", verdicts.count(False)), ("undecided", verdicts.count(None)))
    rest = "".join(f"; {count} {word}" for word, count in others if count)
    return f"{verdicts.count(True)} of {len(verdicts)} claims hold{rest}."


def as_json(reproduction: Reproduction, *, seed: int, quick: bool) -> dict[str, Any]:
    return {
        "model": reproduction.model,
        "paper": reproduction.paper,
        "seed": seed,
        "quick": quick,
        "claims": [dataclasses.asdict(claim) for claim in reproduction.claims],
        "figures": [f"{name}.png" for name in reproduction.figures],
        "notices": reproduction.notices,
    }


def save_reproduction(reproduction: Reproduction, folder: Path, *, seed: int, quick: bool) -> None:
    """Write claims.json, and each figure as PNG and SVG."""
    write_json(folder / "claims.json", as_json(reproduction, seed=seed, quick=quick))
    for name, figure in reproduction.figures.items():
        save_figure(figure, folder / name)


def _verdict(claim: Claim) -> bool | None:
    return None if claim.holds is None else bool(claim.holds)


def _notes(claims: list[Claim]) -> list[str]:
    return list(dict.fromkeys(claim.note for claim in claims if claim.note))


def _shown(value: float | str) -> str:
    if isinstance(value, str):
        return value
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.3g}"
