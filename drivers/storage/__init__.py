"""What outlives the daemon: the stop, the record and the learned model."""
