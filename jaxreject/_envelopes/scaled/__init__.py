"""A proposal times a bound, with the searches for either."""
