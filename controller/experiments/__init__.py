"""Work that needs no hardware: plans, simulated runs, comparisons and sweeps, and their plots."""
