"""Keeping sensors alive: the mix of sets that does so on the least radiation, and steering by its prices."""
