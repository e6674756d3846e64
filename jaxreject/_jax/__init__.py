"""All that is about JAX and XLA, and not about sampling."""
