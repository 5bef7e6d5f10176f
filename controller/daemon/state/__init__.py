"""Restoring and saving whatever outlives a run of the daemon."""
