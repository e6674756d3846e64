"""Drawing from a fixed set of cells."""
