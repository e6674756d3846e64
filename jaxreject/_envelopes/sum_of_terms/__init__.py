"""Proved envelopes in many dimensions, which draw one coordinate after another."""
