"""The testbed file, and the other files that people write."""
