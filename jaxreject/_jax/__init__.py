"""Tools for JAX and XLA. Nothing here knows about sampling."""
