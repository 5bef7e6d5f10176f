"""A clock for budgets that no load on the machine can disturb."""

from itertools import count


def counted_clock(tick_s=2e-4):
    """Each look at it takes that long."""
    ticks = count()
    return lambda: next(ticks) * tick_s
