"""The user's function, its arguments and its domain, as a pytree. Start with `target.py`.

- `target`: `Target`, the one form in which every envelope and engine sees a density.
- `tracing`: turning a Python function into a static formula and its numbers.
- `domain`: checking the user's `(low, high)`.
- `precision`: evaluating in float64 for a user whose draws are float32.
- `family`: one target for each row of parameters, for `sample_each`.
- `cuts`: the finite box that a search starts from, and where its cells are split.
"""
