"""Warnings of a bench that is valid, but unlikely to be what its designer meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.model import build

_DIPOLE_DBI = 3.0  # an antenna with more gain than this cannot have it in all directions
_OFF_BEAM = 0.2  # a sensor that gets less than this share of the beam's peak, 7 dB down, is not in the beam
_USUAL_STORES_F = (1e-6, 5.0)


def design_warnings(testbed: Testbed) -> Iterator[str]:
    sensors = testbed.sensors
    if names := [s.id for s in sensors if s.gain_dbi > _DIPOLE_DBI and not s.beam_deg]:
        yield (
            f"{_first_of('sensor', names)} has a gain_dbi of over {_DIPOLE_DBI:g} and no beam, so it is "
            "taken "
            "to have that gain towards every charger. Give its antenna a beam_deg and a heading_deg."
        )
    least, most = _USUAL_STORES_F
    if odd := [s for s in sensors if s.capacitance_f and not least <= s.capacitance_f <= most]:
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


def _first_of(kind: str, names: Sequence[str]) -> str:
    return f'{kind} "{names[0]}"' + f" (and {len(names) - 1} more)" * (len(names) > 1)
