"""The learned room as text."""

import math
from collections.abc import Iterator
from itertools import groupby

from chargectl.controller.report.exposure import with_all_on
from chargectl.controller.report.room import MISTIMED, VERDICTS, LinkReport, RoomReport, SensorReport
from chargectl.controller.report.words import counted, left_to_json, some, table
from chargectl.model.numbers import figure

_MOST_ROWS = 100
_WORTH_SAYING_DB = 2.0  # a smaller rise of the threshold may be only the noise of the fit
_STRONGER_DB = 1.0  # links surely this much stronger than the file says put its exposure in doubt
_LONGEST_ODDS = 6  # odds beyond this power of ten are given as "over a million"


def room_lines(room: RoomReport) -> Iterator[str]:
    if room.observations:
        yield f"{room.name}: learned from {counted(room.observations, 'observation')}"
        yield from _summary(room)
    else:
        yield f"{room.name}: nothing has been learned yet, so this is only what the testbed file says."
        yield "ctl run learns as it charges, and ctl calibrate measures the room on purpose."
    yield from ["", *_links(room), "", *_consumption(room)]
    if room.exposure:
        yield from ["", "Exposure, as estimated from the testbed file:"]
        for point in room.exposure:
            yield f"{point.id} has a limit of {figure(point.limit_w_m2)} W/m². {with_all_on(point)}"
        if room.gain_db and room.gain_db - 2 * (room.gain_sd_db or 0) > _STRONGER_DB:
            yield (
                f"The sensors get {room.gain_db:.1f} dB more than the file predicts. If that is "
                "the chargers' doing, these margins are too large by as much: check eirp_w."
            )


def _summary(room: RoomReport) -> Iterator[str]:
    yield MISTIMED if room.mistimed else VERDICTS[room.verdict]
    grounds = f"{counted(room.telling_observations, 'observation')} in which interference would show"
    if room.mistimed:
        yield "Try a longer period_s, or a host with less other work."
    elif room.verdict == "undecided":
        yield f"It has {grounds}. Try: ctl calibrate"
    else:
        digits = abs(room.log_odds_of_adding) / math.log(10)
        odds = "over a million" if digits > _LONGEST_ODDS else f"about {float(f'{10**digits:.1g}'):,.0f}"
        odds = "" if room.verdict == "unstable" else f": the odds are {odds} to 1"
        yield f"That is {'sure' if room.sure else 'likely but not sure'}{odds}, from {grounds}."
    if room.gain_db is not None:
        yield (
            f"Against the geometry, the links are {room.gain_db:+.1f} ± {room.gain_sd_db:.1f} dB as a whole, "
            f"and each differs from that by about {room.spread_db:.1f} dB."
        )
    if room.threshold_rise_db >= _WORTH_SAYING_DB:
        yield f"The harvesters start about {room.threshold_rise_db:.0f} dB higher than their curve says."
    if room.dead:
        yield f"No energy arrives from {some(room.dead, 1000)}. Check the power supply and the antenna."


def _links(room: RoomReport) -> Iterator[str]:
    each = max(1, _MOST_ROWS // len(room.sensors))
    by_sensor = groupby(room.links, key=lambda link: link.sensor)
    shown = [link for _, links in by_sensor for link in list(links)[:each]][:_MOST_ROWS]
    header = ("Sensor", "Charger", "Predicted (µW)", "Learned (µW)", "Difference (dB)")
    rows = [(link.sensor, link.charger, _figure(link.predicted_uw), *_learned(link)) for link in shown]
    columns = len(header) if room.observations else 3
    yield "RF power from each charger alone:"
    yield from table(header[:columns], (row[:columns] for row in rows))
    if room.observations and not all(link.measured for link in shown):
        yield "~ is not measured, but inferred from the geometry and the other links."
    yield from left_to_json(len(room.links), len(shown), "links")


def _learned(link: LinkReport) -> tuple[str, str]:
    if not link.learned_uw:
        return "0", "dead"
    difference = f"{10 * math.log10(link.learned_uw / link.predicted_uw):+.1f} " if link.predicted_uw else ""
    return f"{'' if link.measured else '~'}{_figure(link.learned_uw)}", f"{difference}± {link.sd_db:.1f}"


def _consumption(room: RoomReport) -> Iterator[str]:
    if not any(sensor.consumption_uw or sensor.filed_uw for sensor in room.sensors):
        yield "No sensor has been seen to consume anything, and the file says that none does."
        return
    rows = [(sensor.id, _figure(sensor.filed_uw), _spent(sensor)) for sensor in room.sensors[:_MOST_ROWS]]
    yield "Consumption:"
    yield from table(("Sensor", "In the file (µW)", "Learned (µW)"), rows)
    yield from left_to_json(len(room.sensors), len(rows), "sensors")


def _spent(sensor: SensorReport) -> str | None:
    figures = f"{_figure(sensor.consumption_uw)} ± {_figure(sensor.consumption_sd_uw)}"
    return figures + ", perhaps in bursts" * sensor.bursty if sensor.observations else None


def _figure(value: float | None) -> str | None:
    return None if value is None else figure(value, 2)
