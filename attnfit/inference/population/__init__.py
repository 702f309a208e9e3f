"""Fits that tie neurons together."""
