"""One planner in each file, behind the protocol in `problem`."""
