"""Envelopes: how proposals are made and judged for each kind of sampler.

Start with `base.py`, which defines the interface and says how to add a kind. The kinds are:

- `proposal`: a proposal times a bound. `bound_search` finds the bound, and `fit` the proposal.
- `simulator`: a simulator whose output is kept by a condition or a weight.
- `cells`: boxes with bounds proved by interval arithmetic, for a few dimensions.
- `sum_of_terms` and `truncated_normal`: proved envelopes for many dimensions.
- `log_concave`: adaptive rejection sampling under tangents.
- `rows`: an envelope for each row of `sample_each`. These do not use the interface of `base.py`.

`choice` and `best` pick among the proved kinds, and `verdict` decides whether to trust the result.
"""
