"""Warnings of a bench that is valid, but unlikely to be what its designer meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build
from chargectl.model.numbers import figure

_DIPOLE_DBI = 3.0  # an antenna with more gain than this cannot have it in all directions
_OFF_BEAM = 0.2  # a sensor that gets less than this share of the beam's peak, 7 dB down, is not in the beam
_CLOSEST_M, _SMALLEST_BENCH_M = 0.001, 0.05
_LEAST_THRESHOLD_W = 3e-8  # -45 dBm
UNIT_SLIP = 1 / 300  # a store this much smaller than is usual was probably read in the wrong unit
_LONGEST_GAP_S = 60 * 86400  # A store that holds this much use is too large for any timetable.
_USUAL_STORES_F = (1e-6, 5.0)


def design_warnings(testbed: Testbed) -> Iterator[str]:
    sensors = testbed.sensors
    if names := [s.id for s in sensors if s.gain_dbi > _DIPOLE_DBI and not s.beam_deg]:
        yield (
            f"{_first_of('sensor', names)} has a gain_dbi of over {_DIPOLE_DBI:g} and no beam, so it is "
            "taken to have that gain towards every charger. Give its antenna a beam_deg and a heading_deg."
        )
    least, most = _USUAL_STORES_F
    odd = [s for s in sensors if s.capacitance_f and not least <= s.capacitance_f <= most]
    if testbed.limits.off_times:  # It takes a large store to last a weekend.
        odd = [s for s in odd if not 0 < s.capacity_j / _LONGEST_GAP_S < s.consumption_uw / 1e6]
    if odd:
        yield (
            f"{_first_of('sensor', [s.id for s in odd])} has a store of {odd[0].capacitance_f:g} F, which is "
            "unlikely. capacitance_f is in farads: 50 mF is 0.05."
        )
    if outline := testbed.outline:
        for kind, entries in (("charger", testbed.chargers), ("sensor", sensors)):
            outside = np.flatnonzero(outline.excludes(build.positions(entries)))
            if names := [entries[number].id for number in outside]:
                yield f"{_first_of(kind, names)} stands outside the room. Check position_m and outline_m."
    if testbed.placed and any(charger.beam_deg for charger in testbed.chargers):
        eirp_w, _ = build.transmitters(testbed).towards(build.positions(sensors))
        aimless = np.flatnonzero(eirp_w.max(axis=1) < _OFF_BEAM * build.eirps(testbed))
        if names := [testbed.chargers[number].id for number in aimless]:
            yield (
                f"{_first_of('charger', names)} points at no sensor. Check heading_deg, where 0 is +x and 90 "
                "is +y, and tilt_deg; or run: ctl place --aim-only"
            )


def unlikely_figures(testbed: Testbed) -> Iterator[str]:
    """What a slip in a unit or a column leads to. Every command that loads the file warns of these."""
    sensors, places = testbed.sensors, build.positions(testbed.sensors)
    placed = np.flatnonzero(np.isfinite(places[:, 0]))
    order = placed[np.lexsort(places[placed].T)]
    gaps = np.linalg.norm(np.diff(places[order], axis=0), axis=1)
    is_a_speck = len(gaps) > 0 and 0 < np.ptp(places[placed], axis=0).max() < _SMALLEST_BENCH_M
    if len(close := np.flatnonzero((gaps > 0) & ((gaps < _CLOSEST_M) | is_a_speck))):
        first, second = (sensors[number].id for number in order[close[0] : close[0] + 2])
        yield (
            f'the sensors "{first}" and "{second}" are only {figure(1e3 * gaps[close[0]], 2)} mm apart. '
            "Positions are read in metres: are these degrees, or in another unit?"
        )
    if len(gaps) and not gaps.any():
        yield "all the sensors stand at one point. Check their positions."
    thresholds_w = build.harvesters(testbed).threshold_w
    if len(low := np.flatnonzero((thresholds_w > 0) & (thresholds_w < _LEAST_THRESHOLD_W))):
        yield (
            f"{_first_of('sensor', [sensors[number].id for number in low])} harvests from "
            f"{10 * np.log10(thresholds_w[low[0]] / 1e-3):.0f} dBm, which no real harvester does. Is that "
            "its radio's sensitivity, or in another unit?"
        )
    capacities = build.capacities(testbed)
    # This is the median. np.median would import numpy.ma, which slows the start of every command.
    ratios = capacities / np.sort(capacities)[[(len(sensors) - 1) // 2, len(sensors) // 2]].mean()
    if len(odd := np.flatnonzero((ratios < UNIT_SLIP) | (ratios > 1 / UNIT_SLIP))):
        yield (
            f"{_first_of('sensor', [sensors[number].id for number in odd])} has a store of "
            f"{figure(ratios[odd[0]], 2)} times the usual size in this testbed. Check its unit."
        )


def _first_of(kind: str, names: Sequence[str]) -> str:
    return f'{kind} "{names[0]}"' + f" (and {len(names) - 1} more)" * (len(names) > 1)
