"""Interval rules for special functions."""
