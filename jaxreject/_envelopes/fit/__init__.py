"""The envelope of `from_fit`: a mixture that is fitted to the target. Start at `build`."""
