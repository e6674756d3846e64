"""What a formula's graph shows: dependence, terms and degree."""
