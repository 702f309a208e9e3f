"""Precision, the compilation cache, devices and clusters."""
