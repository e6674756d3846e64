"""Envelopes: how proposals are made and judged for each kind of sampler."""
