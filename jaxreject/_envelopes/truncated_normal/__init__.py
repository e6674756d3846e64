"""A normal law on a box."""
