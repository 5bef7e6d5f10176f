"""The outlook is the long-run linear program's answer: the load, the best mix of sets, and the prices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from chargectl.model.arrays import Bools, Floats


class Shortfall(NamedTuple):
    """Why a sensor is given up. Energies are joules a period."""

    uses: float
    at_most: float  # what it would get with every period to itself
    load_with: float = math.inf  # the load if it were served beside the sensors that are kept
    is_due_to_limits: bool = False  # it would be kept if there were no limits


@dataclass(frozen=True, kw_only=True)
class Outlook:
    load: float  # with all the sensors; infinite if one that consumes gets nothing
    proven: bool  # otherwise better sets may exist, and the true load and radiation may be lower
    limiting: Floats  # each sensor's share of the load
    resting_matters: bool  # max_on_s or min_dwell_s raises the load
    given_up: dict[int, Shortfall]

    # The mix that keeps the other sensors alive on the least radiation.
    kept_load: float
    sets: Bools
    shares: Floats  # each set's share of the periods
    harvest_j: Floats  # each sensor's mean for a period
    prices: Floats  # radiated watts for one more joule a period
    promising: Bools  # other sets that are nearly worth their radiation
