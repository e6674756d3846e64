"""Searches for the supremum of log p - log q."""
