"""Proposals: the built-in families, and adapters for those of other libraries."""
