"""The planners, which turn a problem into a schedule. `problem` has the protocol that they all follow."""
