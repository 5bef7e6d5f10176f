"""The physics and the learner, in numpy alone. All units are SI."""
