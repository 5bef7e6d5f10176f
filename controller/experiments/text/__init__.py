"""Plans, simulated runs and the learned room, as text and as JSON."""
