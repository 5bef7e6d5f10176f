"""Typed events in, commands and verdicts out. No I/O, no clock and no wording."""
