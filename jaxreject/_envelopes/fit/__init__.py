"""Envelopes fitted to the target, for dimensions and formulas beyond the cells."""
