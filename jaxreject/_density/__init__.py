"""The user's function, its arguments and its domain, as a pytree."""
