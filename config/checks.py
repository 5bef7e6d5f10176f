"""What can be wrong between the keys of a testbed file, beyond each key's own type."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from urllib.parse import urlsplit

import numpy as np

from chargectl.config import off_times, telemetry
from chargectl.config.errors import Flaw
from chargectl.config.schema import Testbed, split_address
from chargectl.config.wiring_checks import id_flaws, relay_flaws, repeats
from chargectl.model import build
from chargectl.model.description import Aimed, Placed
from chargectl.model.limits import SetLimits

_USUAL_WAVELENGTHS_M = (0.003, 3.0)  # 100 GHz to 100 MHz
_P2110B_MOST_W = 0.2  # 23 dBm, its data sheet's absolute maximum


def flaws(testbed: Testbed) -> Iterator[Flaw]:
    for check in (relay_flaws, _ids, _chargers, _sensors, _geometry, _headings, _settings, _network):
        yield from check(testbed)
    yield from telemetry.flaws(testbed.telemetry, testbed.sensor_ids)
    yield from off_times.flaws("off_hours", testbed.limits.off_hours, testbed.charger_ids)
    yield from off_times.flaws("off_while", testbed.limits.off_while, testbed.charger_ids)


def cautions(testbed: Testbed) -> Iterator[str]:
    """What is valid, but probably not meant."""
    control, limits = testbed.control, testbed.limits
    set_limits, nothing = build.set_limits(testbed), np.zeros(len(testbed.chargers), bool)
    for number in np.flatnonzero(~set_limits.addable(nothing)):
        cause = set_limits.obstacle(nothing, int(number)) or "max_on_s, which is shorter than a period"
        yield f'charger "{testbed.chargers[number].id}" can never be switched on: alone it breaks {cause}.'
    if 0 < control.quiet_s < limits.min_dwell_s:
        yield "min_dwell_s is longer than quiet_s, so each charger rests for a period after every one."
    if control.budget_s > control.period_s / 2:
        yield "plan_budget_s is over half a period. The daemon uses half a period at the most."
    if min(map(testbed.stale_after_s, testbed.sensors)) < control.period_s:
        yield "stale_after_s is shorter than a period, so sensors must report several times in each."
    if testbed.has_steps and testbed.radio.model in ("additive", "table"):
        yield f'the model "{testbed.radio.model}" knows no phases, so every phase step stays at 0.'
    if testbed.radio.range_m and (testbed.radio.model == "table" or not testbed.placed):
        yield "range_m has no effect on a table of sets, or on a charger or sensor with no position."
    yield from _missing_heights(testbed)
    for board in testbed.boards:
        if re.fullmatch(r"/dev/tty(USB|ACM)\d+", board.port or ""):
            yield (
                f'board "{board.id}" is on {board.port}, a name that can swap with another adapter\'s at a '
                "reboot or a replug. Use the lasting name that this shows: ctl ports"
            )
    yield from _overdriven(testbed, set_limits)


def _overdriven(testbed: Testbed, limits: SetLimits) -> Iterator[str]:
    """The worst case is that the strongest permitted waves arrive in phase."""
    if not any(sensor.preset == "p2110b" for sensor in testbed.sensors):
        return
    amplitudes = np.nan_to_num(np.abs(build.gains(testbed))).T
    for number in np.flatnonzero(amplitudes.sum(axis=1) ** 2 > _P2110B_MOST_W):
        own, sensor = amplitudes[number], testbed.sensors[number]
        worst_w = own[limits.trim(np.ones(len(own), bool), own)].sum() ** 2
        if sensor.preset == "p2110b" and worst_w > _P2110B_MOST_W:
            yield (
                f'sensor "{sensor.id}" could get {10 * np.log10(worst_w / 1e-3):.1f} dBm, and a P2110B takes '
                f'23 dBm at the most. Move it away from charger "{testbed.chargers[own.argmax()].id}".'
            )


def _missing_heights(testbed: Testbed) -> Iterator[str]:
    kinds: dict[str, Sequence[Placed]] = {"charger": testbed.chargers, "sensor": testbed.sensors}
    if any(len(entry.position_m or ()) == 3 for entries in kinds.values() for entry in entries):
        for kind, entries in kinds.items():
            if flat := [entry.id for entry in entries if len(entry.position_m or ()) == 2]:
                others = f" (and {len(flat) - 1} more)" * (len(flat) > 1)
                yield (
                    f'only some positions have a height. The {kind} "{flat[0]}"{others} has none, and is '
                    "planned for as if on the ground. If that is wrong, give position_m a third coordinate."
                )


def frequency_doubt(testbed: Testbed) -> str | None:
    """A question for the user, if the frequency is so unusual that its unit is probably wrong."""
    radio = testbed.radio
    if _USUAL_WAVELENGTHS_M[0] <= radio.wavelength <= _USUAL_WAVELENGTHS_M[1]:
        return None
    if radio.wavelength_m:
        return f"is [radio] wavelength_m = {radio.wavelength_m:g} in metres? 915 MHz is 0.328."
    return f"is the frequency in [radio] really {radio.frequency_mhz:g} MHz? For 2.4 GHz, write 2400."


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _ids(testbed: Testbed) -> Iterator[Flaw]:
    yield from id_flaws("sensors", testbed.sensor_ids)
    if len(set(testbed.sensor_ids)) == len(testbed.sensors):
        yield from repeats(("sensors",), "device", [s.device_name for s in testbed.sensors])
    yield from repeats(("limits", "exposure"), "id", [point.id for point in testbed.limits.exposure])


def _chargers(testbed: Testbed) -> Iterator[Flaw]:
    for number, charger in enumerate(testbed.chargers):
        here = ("chargers", number)
        if charger.eirp_w is None:
            yield Flaw((*here, "eirp_w"), "is missing. Give it or a preset, here or in [transmitter].")
        if testbed.limits.exposure and not charger.position_m:
            yield Flaw(
                (*here, "position_m"),
                "is missing, and the exposure limits need it. Add it.",
                of_placement=True,
            )


def _sensors(testbed: Testbed) -> Iterator[Flaw]:
    for number, sensor in enumerate(testbed.sensors):
        if not sensor.capacity_j:
            text = "is missing. Give it, or capacitance_f and full_v, here or in [harvester]."
            yield Flaw(("sensors", number, "capacity_mj"), text)
        elif sensor.low_v and not 0 < sensor.energy_at(sensor.low_v) < sensor.capacity_j:
            text = "needs capacitance_f, and must be below the full voltage. Check both."
            yield Flaw(("sensors", number, "low_v"), text)
        elif sensor.max_v and sensor.energy_at(sensor.max_v) < sensor.capacity_j:
            text = "needs capacitance_f, and must not be below the full voltage. Check both."
            yield Flaw(("sensors", number, "max_v"), text)
    for number, source in enumerate(testbed.telemetry):
        served = [sensor for sensor in testbed.sensors if source.sensor in (None, sensor.id)]
        if source.unit in ("W", "mW", "uW", "dBm") and not any(sensor.consumption_uw for sensor in served):
            yield Flaw(("telemetry", number, "unit"), f"{telemetry.NEEDS_CONSUMPTION}.")


def _geometry(testbed: Testbed) -> Iterator[Flaw]:
    # Nearer than this, the free-space formula has a sensor receive more than is sent.
    nearest = testbed.radio.wavelength / (4 * np.pi)
    sensors = build.positions(testbed.sensors)
    for charger, position in zip(testbed.chargers, build.positions(testbed.chargers), strict=True):
        for number in np.flatnonzero(((sensors - position) ** 2).sum(axis=1) < nearest**2):
            text = f'is on top of charger "{charger.id}". Move it at least {nearest * 100:.1f} cm away.'
            if doubt := frequency_doubt(testbed):
                text = f'is too near charger "{charger.id}" for this wavelength: {doubt}'
            yield Flaw(("sensors", int(number), "position_m"), text, of_placement=True)


def _headings(testbed: Testbed) -> Iterator[Flaw]:
    kinds: dict[str, Sequence[Aimed]] = {"chargers": testbed.chargers, "sensors": testbed.sensors}
    for key, entries in kinds.items():
        for number, entry in enumerate(entries):
            if entry.beam_deg and entry.position_m and entry.heading_deg is None:
                text = "is missing. Say where the beam points: 0 is +x, 90 is +y."
                yield Flaw((key, number, "heading_deg"), text, of_placement=key == "chargers")


def _settings(testbed: Testbed) -> Iterator[Flaw]:
    if testbed.radio.wavelength_m and testbed.radio.frequency_mhz:
        yield Flaw(("radio", "frequency_mhz"), "is given beside wavelength_m. Keep one of them.")
    if testbed.radio.model == "table" and not testbed.radio.table:
        yield Flaw(("radio", "table"), 'is missing. Name the file that the model "table" reads.')
    if testbed.control.charging_s <= 0:
        yield Flaw(("control", "quiet_s"), "leaves no time to charge. Make it shorter than period_s.")


def _network(testbed: Testbed) -> Iterator[Flaw]:
    mqtt, http = testbed.mqtt, testbed.http
    url = urlsplit(mqtt.url)
    if url.password is not None:
        yield Flaw(("mqtt", "url"), "holds a password. Move it to password_file or password_env.")
    if (mqtt.password_file or mqtt.password_env) and not (mqtt.username or url.username):
        yield Flaw(("mqtt", "username"), "is missing, and a password needs one. Add it.")
    if (mqtt.ca_file or mqtt.cert_file) and url.scheme != "mqtts":
        yield Flaw(("mqtt", "url"), "is not encrypted, though certificates are given. Use mqtts://.")
    if mqtt.key_file and not mqtt.cert_file:
        yield Flaw(("mqtt", "cert_file"), "is missing, and key_file needs it. Add it.")
    if mqtt.telemetry_only and (mqtt.home_assistant or mqtt.allow_commands):
        text = (
            "leaves out our own topics, which home_assistant and allow_commands need. Keep one or the other."
        )
        yield Flaw(("mqtt", "telemetry_only"), text)
    if (testbed.store.password_file or testbed.store.password_env) and not testbed.store.redis_url:
        yield Flaw(("store", "redis_url"), "is missing, and the password is for it. Add it.")
    exposed = http.listen != "off" and not is_loopback(split_address(http.listen)[0])
    if exposed and not (http.token_file or http.token_env):
        yield Flaw(("http", "listen"), "is not loopback, so it needs a token. Set token_file or token_env.")
