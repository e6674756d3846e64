"""Integrals of a scalar density, on panels that start from its envelope's cells."""
