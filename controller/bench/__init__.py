"""Procedures on real hardware: the selftest, calibration, and listening to the sensors."""
