"""Relay boards in software. They share no code with the drivers, so that each checks the other."""
