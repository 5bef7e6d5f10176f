"""Learning what each set gives each sensor, from ordinary telemetry. docs/learning.md has the method."""
