"""What it costs to build, to compile and to make small calls."""
