"""Means with their 95% confidence intervals, by Student's t."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_T95 = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)  # t for 1 to 9 degrees of freedom


class Mean(NamedTuple):
    value: float | None  # None for no values
    ci95: float | None  # half the interval's width; None unless the values vary

    def __str__(self) -> str:
        if self.value is None:
            return "-"
        size = max(abs(self.value), self.ci95 or 0)
        digits = 0 if size >= 100 else 1 if size >= 10 else 2
        return f"{self.value:.{digits}f}" + ("" if self.ci95 is None else f" +- {self.ci95:.{digits}f}")


def mean_of(values: Sequence[float]) -> Mean:
    if (freedom := len(values) - 1) < 1 or np.allclose(values, values[0], rtol=1e-9, atol=0):
        return Mean(float(values[0]) if values else None, None)
    # Beyond the table, a series in 1 / freedom that is within 0.002 of it.
    t = _T95[freedom - 1] if freedom <= len(_T95) else 1.96 + 2.37 / freedom + 3.1 / freedom**2
    return Mean(float(np.mean(values)), t * float(np.std(values, ddof=1)) / math.sqrt(len(values)))
