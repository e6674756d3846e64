"""Adaptive rejection sampling for log-concave targets (Gilks and Wild, 1992)."""
