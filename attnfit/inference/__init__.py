"""Fitting, intervals, comparison and sensitivity, written once for every model."""
