"""The same core in virtual time: simulated runs, sweeps and replay."""
