import math
import threading
import time
from typing import Annotated

import typer

from chargectl.config.schema import Testbed
from chargectl.controller.bench.listening import Heard, hear
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import emit, say, warn
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.words import duration
from chargectl.model.numbers import figure

_MOST_KEPT = 100_000  # messages; --json holds them all in memory until the end
_PAYLOAD_SHOWN = 80  # bytes; enough to know a message by
_AGE_SHOWN_S = 1.0  # less is just the time in transit, or a clock that counts whole seconds


def command(
    length: Annotated[str | None, options.duration("End after this long.", "--for")] = None,
    count: Annotated[
        int, typer.Option(min=0, metavar="N", help="End after this many messages.", show_default=False)
    ] = 0,
    everything: Annotated[
        bool, typer.Option("--all", help="Also show topics that the testbed file does not map.")
    ] = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Show each message as the daemon would read it, or why it would not.

    \b
    Example:
      ctl listen --for 30s
    """
    testbed, ending = load_testbed(config), threading.Event()
    messages, shown, told = [], 0, False
    length_s = math.inf if length is None else options.seconds(length, "--for")
    more = ["#"] if everything else [entry.topic for entry in testbed.limits.off_while]
    with on_signals(ending.set):
        for heard in hear(testbed, warn=warn, seconds=length_s, more_filters=more):
            if not told:
                told = True
                warn("Connected, and listening. Ctrl-C ends it.", "")
            if heard:
                shown += 1
                if as_json:
                    messages.append(_entry(testbed, heard))
                else:
                    say(f"{time.strftime('%X')} {heard.topic}: {_sentence(testbed, heard)}")
            if ending.is_set() or shown >= (count or (_MOST_KEPT if as_json else math.inf)):
                break
    if as_json:
        emit({"messages": messages})
    if not shown:
        warn(
            "nothing arrived. An empty node says nothing. Otherwise check the topics with --all, and the "
            "broker's ACL: a denied subscription is silent."
        )


def _entry(testbed: Testbed, heard: Heard) -> dict[str, object]:
    outcome = heard.outcome
    return {
        "time": time.time(),
        "topic": heard.topic,
        "verdict": heard.verdict or outcome.kind,
        "input": heard.input,
        "sensor": None if outcome.sensor is None else testbed.sensors[outcome.sensor].id,
        "energy_mj": None if outcome.energy_j is None else outcome.energy_j * 1e3,
        "reason": outcome.reason,
    }


def _sentence(testbed: Testbed, heard: Heard) -> str:
    outcome = heard.outcome
    if heard.input:
        return outcome.reason
    sensor = None if outcome.sensor is None else testbed.sensors[outcome.sensor]
    if outcome.kind != "fresh" or sensor is None or outcome.energy_j is None:
        whose = f"for {sensor.id}, " if sensor else ""
        payload = heard.payload[:_PAYLOAD_SHOWN].decode(errors="replace")
        return f"NOT USED ({outcome.kind}): {whose}{outcome.reason}. Payload: {payload}"
    age = f", {duration(outcome.age_s)} old" if outcome.age_s > _AGE_SHOWN_S else ""
    if outcome.charge:
        return f"{sensor.id} has completed a charge{age}"
    held, level = figure(outcome.energy_j * 1e3, 4), outcome.energy_j / sensor.capacity_j
    return f"{sensor.id} holds {held} mJ ({level:.0%}){age}"
