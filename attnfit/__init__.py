"""Fit models of visual attention to neurons' responses."""

__version__ = "0.1.0"
