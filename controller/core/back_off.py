"""The one rule for trying again: a sensor that gains nothing, a dark one, a charger that seems dead."""

USUAL_PAUSE, LONGEST_PAUSE = 20, 5000  # periods
PATIENCE_S = 86400.0  # What has worked, or has only just been set up, is given this long to come back.


def next_pause(last: int, periods_out_of_patience: float = LONGEST_PAUSE) -> int:
    """Each pause is twice the last, but passes USUAL_PAUSE only by the time since patience ran out."""
    return int(min(max(2 * last, 1), USUAL_PAUSE + max(periods_out_of_patience, 0), LONGEST_PAUSE))
