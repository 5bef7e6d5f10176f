"""Procedures on real hardware: the direct off, the selftest and calibration."""
