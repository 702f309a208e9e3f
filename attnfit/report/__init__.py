"""Result files, terminal tables, figures and the page."""

from contextvars import ContextVar

BOOK_NEURONS = 120
"""How many of a population's neurons its PDF draws, unless asked for more."""

COMMAND: ContextVar[list[str] | None] = ContextVar("command", default=None)
"""The arguments as typed, while the command line runs."""
