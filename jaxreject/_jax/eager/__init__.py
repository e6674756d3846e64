"""What an eager call on a CPU uses in place of one compiled program."""
