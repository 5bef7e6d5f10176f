"""Readings and the time in, commands and reasons out. No I/O and no clock."""
