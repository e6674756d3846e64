"""Integrals of a scalar density, on panels that start from its envelope's cells.

`panels` divides the domain, `rule` integrates over one panel, `grid` holds all the nodes, and
`tails` turns their masses into a distribution function.
"""
