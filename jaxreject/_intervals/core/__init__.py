"""What every rule is built from: the interval, its first-order form, chords and rounding.

Nearly every line of a rule uses `floats` or `interval`, so they are imported as `fl` and `iv`.
"""
