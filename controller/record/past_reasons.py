"""The answer of `ctl why` for a past period, from the record."""

import time

from chargectl.config.errors import InputError
from chargectl.controller.report.why import why
from chargectl.controller.storage.record_reader import RecordReader


def why_then(record: RecordReader, name: str, period: int) -> tuple[float, str]:
    """The time of the period's start, and the reason then, with any later switching of that charger."""
    if (status := record.period(period)) is None:
        known = "It is empty"
        if last := record.period():
            known = f"The last is {last['period']}, and [store] keep_days says how far back it goes"
        raise InputError(f"Period {period} is not on the record. {known}.")
    sentences, on = [why(status, name)], name in status["confirmed"]
    for switch in record.switches(status["time"], status["started"] + status["period_s"]):
        if switch["period"] != period or name in switch["unknown"] or on == (name in switch["on"]):
            continue
        on, when = not on, time.strftime("%H:%M:%S", time.localtime(switch["time"]))
        sentences.append(f"At {when} it went {'on' if on else 'off'} ({switch['mode']}: {switch['reason']}).")
    return status["time"], " ".join(sentences)
