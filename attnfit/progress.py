"""How long jobs say how far they are, without knowing who listens."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the work done and the stage's total."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that shows nothing."""
