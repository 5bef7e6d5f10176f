"""The pretend world: physics over time, sensors and board emulators."""
