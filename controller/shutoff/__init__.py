"""What keeps a bench off: its inhibits, its stored wiring, and the off that needs no daemon.

`ctl stop` and `ctl off` must start quickly, so nothing here imports numpy.
"""
