"""What reproducing a paper gives: claims with verdicts, and figures."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Claim:
    """One statement of a paper, beside what our model gives."""

    name: str
    published: float | str
    ours: float | str
    holds: bool | None
    """None if the run was too short to tell."""
    criterion: str
    """What it takes to hold, such as `within 0.05`."""
    figure: str = ""
    """The paper's figure or table, such as `Fig. 3a`."""
    error: float | None = None
    """Standard error of `ours`, where it is a sample's."""
    note: str = ""
    """Why it fails, or what was assumed."""


def close_to(
    name: str,
    published: float,
    ours: float,
    tolerance: float,
    *,
    figure: str = "",
    error: float | None = None,
    note: str = "",
) -> Claim:
    """The claim that our number is the paper's, within a tolerance."""
    holds = bool(abs(ours - published) <= tolerance)
    return Claim(
        name, published, float(ours), holds, f"within {tolerance:.2g}", figure, error, note
    )


@dataclass(frozen=True)
class Reproduction:
    """The result of a paper module's `reproduce(seed=0, quick=False, progress=silent)`."""

    model: str
    paper: str
    claims: list[Claim]
    figures: dict[str, Figure]
    """By file name without its ending, such as `fig3a`."""
    notices: list[str] = field(default_factory=list)
