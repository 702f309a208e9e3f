"""What makes a claim evidence: some change to the model must break it."""

import numpy as np

from attnfit.papers.report import by_set


def label(claim):
    return f"{claim.figure}: {claim.name}"


def assert_broken(claims, names):
    """Each name picks out claims that fail clearly: with a number, and by more than noise."""
    for name in names:
        named = [claim for claim in claims if name in label(claim)]
        assert named, f"no claim is called '{name}'"
        for claim in named:
            assert claim.holds is False and np.isfinite(claim.ours), (label(claim), claim.ours)
            assert claim.margin is None or -claim.margin >= 3 * (claim.error or 0), label(claim)


def assert_all_can_fail(claims, changes):
    """Every independent claim is named by a change, unless it fails in some set as it stands."""
    names = [name for *_, broken in changes for name in broken]
    judged = [item for each in by_set(claims).values() for item in each.items()]
    failing = {key for key, claim in judged if claim.holds is False}
    untested = {key for key, claim in judged if claim.kind == "independent"} - failing
    assert not [key for key in untested if not any(name in ": ".join(key) for name in names)]
    unexplained = [c.name for c in claims if c.kind != "independent" and not c.note]
    assert not unexplained
