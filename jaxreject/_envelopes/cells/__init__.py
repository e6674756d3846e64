"""Envelopes made of cells: boxes, each with a log-linear upper bound and a squeeze.

`geometry` defines them, `search` finds them for `from_density`, and `drawing` samples from them.
The tangents of `from_log_concave` are turned into cells too, and drawn from in the same way.
"""
