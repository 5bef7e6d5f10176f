"""Stops, and switching boards off with no daemon.

`ctl stop` and `ctl off` must start quickly, so nothing here imports numpy or the testbed's schema.
"""
