"""Result files, terminal tables and figures."""

BOOK_NEURONS = 120
"""How many of a population's neurons its PDF draws, unless asked for more."""
