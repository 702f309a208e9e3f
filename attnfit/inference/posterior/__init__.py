"""Priors at work: modes, draws from the posterior, and the evidence."""
