"""One draw from each row of a family: under a given envelope, or under one proved for it."""
