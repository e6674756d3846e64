"""Envelopes proved by interval arithmetic: cut the domain, bound each cell, judge the result."""
