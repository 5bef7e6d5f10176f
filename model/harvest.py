"""From RF power at the antenna to power into the store."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from chargectl.model.arrays import Floats, Ints

LEAST_EFFICIENCY = 0.01  # below this a measured curve is mostly its instrument's noise


def dbm_to_watts(dbm: Floats | float) -> Floats:
    return np.asarray(1e-3 * np.power(10.0, np.divide(dbm, 10)))


@dataclass(frozen=True, eq=False)
class Curve:
    """A measured harvester: output against input, both rising, starting at the threshold."""

    input_w: Floats
    output_w: Floats

    @classmethod
    def from_efficiency(cls, dbm: Floats, efficiency: Floats) -> Self:
        """Interpolate in dB. Past the last point the output stays level."""
        levels = np.union1d(np.arange(dbm[0], dbm[-1], 0.05), dbm)
        share = np.interp(levels, dbm, efficiency)
        first = int(np.argmax(share >= LEAST_EFFICIENCY))
        power = dbm_to_watts(levels[first:])
        output = np.maximum.accumulate(power * share[first:])
        return cls(np.r_[power[0] * 0.999, power], np.r_[0.0, output])

    @cached_property
    def slopes(self) -> Floats:
        return np.asarray(np.gradient(self.output_w, self.input_w))

    @property
    def typical_efficiency(self) -> float:
        return float(np.median(self.output_w / self.input_w))


@dataclass(frozen=True)
class Harvesters:
    """Every sensor's harvester. In each array passed in, the last axis is the sensor."""

    efficiency: Floats
    threshold_w: Floats
    curve_of: Ints  # index into `curves`, or -1 where the two constants apply
    curves: tuple[Curve, ...] = ()

    @cached_property
    def _one_curve(self) -> Curve | None:
        """On most benches every sensor has the same, which is several times as quick to look up."""
        return self.curves[0] if self.curves and not self.curve_of.any() else None

    def output_w(self, power: Floats) -> Floats:
        if curve := self._one_curve:
            return np.asarray(np.interp(power, curve.input_w, curve.output_w), power.dtype)
        output: Floats = power - self.threshold_w
        np.maximum(output, 0, out=output)
        output *= self.efficiency
        for index, curve in enumerate(self.curves):
            uses = self.curve_of == index
            output[..., uses] = np.interp(power[..., uses], curve.input_w, curve.output_w)
        return output

    def slope(self, power: Floats) -> Floats:
        """The output for each further watt."""
        if curve := self._one_curve:
            return np.asarray(np.interp(power, curve.input_w, curve.slopes, left=0, right=0), power.dtype)
        slope: Floats = (power > self.threshold_w) * self.efficiency
        for index, curve in enumerate(self.curves):
            uses = self.curve_of == index
            slope[..., uses] = np.interp(power[..., uses], curve.input_w, curve.slopes, left=0, right=0)
        return slope

    def input_w(self, output: Floats) -> Floats:
        """The RF power that yields an output; the threshold for none."""
        power: Floats = self.threshold_w + np.maximum(output, 0) / self.efficiency
        for index, curve in enumerate(self.curves):
            uses = self.curve_of == index
            power[..., uses] = np.interp(output[..., uses], curve.output_w, curve.input_w)
        return power

    def needing(self, factor: float) -> Self:
        """The same harvesters, if each loses so much power that its threshold is `factor` times as high."""
        curves = tuple(Curve(c.input_w + (factor - 1) * c.input_w[0], c.output_w) for c in self.curves)
        return replace(self, threshold_w=factor * self.threshold_w, curves=curves)

    def behind(self, loss: float) -> Self:
        """The same harvesters, if the RF power is divided by `loss` before it reaches them."""
        curves = tuple(Curve(loss * c.input_w, c.output_w) for c in self.curves)
        return type(self)(self.efficiency / loss, loss * self.threshold_w, self.curve_of, curves)

    def take(self, sensors: Ints) -> Self:
        return type(self)(
            self.efficiency[sensors], self.threshold_w[sensors], self.curve_of[sensors], self.curves
        )

    def single_precision(self) -> Self:
        return replace(
            self,
            efficiency=self.efficiency.astype(np.float32),
            threshold_w=self.threshold_w.astype(np.float32),
        )
