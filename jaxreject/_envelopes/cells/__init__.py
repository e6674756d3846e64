"""Boxes under exponential roofs, and drawing from them: shared by proofs and tangent hulls."""
