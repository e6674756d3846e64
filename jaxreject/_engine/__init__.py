"""Loops that turn judged proposals into exactly n rows. They know no kind of envelope."""
