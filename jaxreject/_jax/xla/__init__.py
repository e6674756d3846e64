"""The device, compiling, and code shaped so that XLA compiles it well."""
