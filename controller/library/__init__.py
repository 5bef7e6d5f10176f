"""What `import chargectl` and the pytest fixture offer. The commands call the same functions."""
