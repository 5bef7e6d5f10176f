"""One file for each command of `ctl`. Each parses its options, calls the work, and prints the result."""
