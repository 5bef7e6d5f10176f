"""`ctl reload` inside the daemon: noticing edits, validating the new file, and changing over to it."""
