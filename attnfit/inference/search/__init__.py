"""From starts to an optimum."""
