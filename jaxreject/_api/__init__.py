"""The public functions and `Sampler`: check the input, dispatch one program, raise if it failed."""
