"""One file for each family of relay boards."""
