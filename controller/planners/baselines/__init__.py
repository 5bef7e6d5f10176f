"""Planners from the literature and trivial ones, to compare ours with."""
