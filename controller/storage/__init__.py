"""Every stored format, spelt out and versioned, and where it is kept."""
