"""The search for a bound M with p <= M * q, for a target p and a proposal q. Start at `find`."""
