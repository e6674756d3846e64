"""The search for cells: split the domain, bound the density on each cell, and judge the result."""
