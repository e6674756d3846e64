"""Interval rules: one file for each family of primitives. `registry` says how to add one."""
