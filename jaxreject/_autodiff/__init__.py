"""Derivatives of draws, expectations and integrals. Each is either right or refused.

Differentiating the rejection loop gives a biased answer, because it misses how the parameters
change which proposals are accepted. So no derivative flows through the loop. A value is computed
first, and `attach` then gives it a rule for its derivative. The rules are in `draws`, `expectation`
and `integrals`. They fail where the density has a jump that moves with a parameter, which
`hazards`, `jumps` and `switches` detect.
"""
