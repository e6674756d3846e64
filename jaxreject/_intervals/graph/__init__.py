"""Reading a jaxpr as a graph, and rewriting it so that its bounds are tighter."""
