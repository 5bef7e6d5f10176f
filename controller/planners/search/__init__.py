"""Ways to find good sets of chargers, which several planners share."""
