"""A testbed's settings as the model's arrays."""

from collections.abc import Sequence

import numpy as np

from chargectl.model import exposure, geometry
from chargectl.model.arrays import Bools, Complexes, Floats, Ints
from chargectl.model.description import Aimed, Description, ExposurePoint, Placed
from chargectl.model.harvest import Harvesters
from chargectl.model.limits import SetLimits
from chargectl.model.numbers import figure
from chargectl.model.radio import Additive, Coherent, Model


def positions(entries: Sequence[Placed]) -> Floats:
    """Three coordinates each: z is 0 where it is left out, and all are NaN with no position."""
    return np.array([[*(entry.position_m or [np.nan] * 3), 0.0][:3] for entry in entries]).reshape(-1, 3)


def capacities(testbed: Description) -> Floats:
    return np.array([sensor.capacity_j for sensor in testbed.sensors])


def floors(testbed: Description) -> Floats:
    return np.array([sensor.floor_j for sensor in testbed.sensors])


def drains(testbed: Description) -> Floats:
    return np.array([sensor.consumption_uw for sensor in testbed.sensors]) / 1e6


def eirps(testbed: Description) -> Floats:
    return np.array([charger.eirp_w for charger in testbed.chargers], float)


def step_counts(testbed: Description) -> Ints:
    return np.array([charger.phase_steps for charger in testbed.chargers], int)


def hot_switched(testbed: Description) -> Bools:
    return np.array([charger.phase_hot_switch for charger in testbed.chargers], bool)


def beams(entries: Sequence[Aimed]) -> geometry.Beams:
    angles = [(entry.beam_deg or np.inf, entry.heading_deg or 0, entry.tilt_deg) for entry in entries]
    return geometry.Beams.of(*np.array(angles, float).reshape(-1, 3).T)


def transmitters(testbed: Description) -> geometry.Transmitters:
    chargers = testbed.chargers
    return geometry.Transmitters(
        positions(chargers),
        eirps(testbed),
        np.radians([c.phase_deg for c in chargers]),
        beams(chargers),
        testbed.radio.wavelength,
        testbed.radio.range_m or np.inf,
    )


def antenna_gains(testbed: Description) -> Floats:
    return np.asarray(10 ** (np.array([sensor.gain_dbi for sensor in testbed.sensors]) / 10))


def gains(testbed: Description, others: geometry.Transmitters | None = None) -> Complexes:
    """N x M, NaN where a position is missing. `others` take the place of the testbed's chargers."""
    with np.errstate(invalid="ignore"):
        sensors = testbed.sensors
        return (others or transmitters(testbed)).gains(
            positions(sensors), antenna_gains(testbed), beams(sensors)
        )


def harvesters(testbed: Description) -> Harvesters:
    sensors = testbed.sensors
    names = list(dict.fromkeys(sensor.curve for sensor in sensors if sensor.curve))
    curves = tuple(map(testbed.read_curve, names))
    curve_of = np.array([names.index(sensor.curve) if sensor.curve else -1 for sensor in sensors])
    efficiency = np.array([sensor.efficiency for sensor in sensors])
    threshold_w = np.array([sensor.threshold_uw for sensor in sensors]) / 1e6
    for index, curve in enumerate(curves):
        efficiency[curve_of == index] = curve.typical_efficiency
        threshold_w[curve_of == index] = curve.input_w[0]
    return Harvesters(efficiency, threshold_w, curve_of, curves)


def fixed_model(testbed: Description, name: str) -> Model:
    """The model `coherent`, `additive` or `table`."""
    if name == "table":
        return testbed.read_set_table()
    testbed.require_positions(name)
    if name == "additive":
        return Additive(np.abs(gains(testbed)) ** 2, harvesters(testbed), testbed.control.charging_s)
    return Coherent.from_gains(gains(testbed), harvesters(testbed), testbed.control.charging_s)


def exposure_level(testbed: Description, point: ExposurePoint) -> float:
    return point.limit_w_m2 or exposure.public_level(point.level, testbed.radio.wavelength)


def exposure_loads(
    testbed: Description, others: geometry.Transmitters | None = None
) -> list[tuple[str, float, Floats]]:
    """Each point's id, its limit in W/m², and each charger's field there as a share of the limit's."""
    loads, heightless = [], np.array([len(charger.position_m or ()) == 2 for charger in testbed.chargers])
    if others:
        heightless = others.positions[:, 2] == 0
    for point in testbed.limits.exposure:
        level = exposure_level(testbed, point)
        fields = exposure.fields(others or transmitters(testbed), point.position_m or (), heightless)
        load = fields * np.sqrt(point.reflection / level)
        loads.append((point.id, level, load))
    return loads


def exposure_is_met(testbed: Description) -> bool:
    """Whether every exposure point is within its limit with all chargers on."""
    return all(load.sum() <= 1 for _, _, load in exposure_loads(testbed))


def set_limits(testbed: Description) -> SetLimits:
    count, limits = len(testbed.chargers), testbed.limits
    rows: list[tuple[str, Floats, float]] = []
    if limits.max_on is not None:
        rows.append((f"max_on = {limits.max_on}", np.ones(count), limits.max_on))
    for board in testbed.boards:
        if board.max_on is not None:
            members = np.array([charger.board == board.id for charger in testbed.chargers], float)
            rows.append((f'max_on = {board.max_on} on board "{board.id}"', members, board.max_on))
    for name, level, load in exposure_loads(testbed):
        rows.append((f'the exposure limit at "{name}" ({figure(level)} W/m²)', load, 1.0))
    names, loads, rooms = zip(*rows, strict=True) if rows else ((), (), ())
    lasts = limits.max_on_s is None or limits.max_on_s >= testbed.control.charging_s
    return SetLimits(names, np.array(loads).reshape(-1, count), np.array(rooms, float), np.full(count, lasts))


def radiated_j(testbed: Description, sets: Bools) -> Floats:
    """The EIRP energy that one period of each set is planned to radiate."""
    return np.asarray(sets @ eirps(testbed) * testbed.control.charging_s)


def radiated_w(testbed: Description, sets: Bools) -> Floats:
    """That energy as a mean power over the period, with any quiet time."""
    return np.asarray(radiated_j(testbed, sets) / testbed.control.period_s)
