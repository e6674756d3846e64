"""Drawing from a fixed set of cells. Start with `table.py`, which explains the method.

- `alias`: picking an entry of the table in constant time.
- `first_attempt`: the fast path, which makes nearly every draw without evaluating the density.
- `attempts`: the full accept test, for the rows that the fast path leaves blank.
- `dense_pass` and `on_host`: the same two steps for an eager call on the CPU.
"""
