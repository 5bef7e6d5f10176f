"""What to ask for in each period. The interlock decides what is granted."""
