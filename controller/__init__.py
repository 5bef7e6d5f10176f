"""The decisions, and the program around them."""
