"""From an optimum to intervals, bands and notes."""
