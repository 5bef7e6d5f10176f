import math
import threading
import time
from typing import Annotated

import typer

from chargectl.controller.bench.listening import hear
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json, seconds
from chargectl.controller.cli.output import emit, say, warn
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.words import duration

_MOST_KEPT = 100_000  # for --json


def command(
    length: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="End after this long.")
    ] = None,
    count: Annotated[
        int, typer.Option(min=0, metavar="N", help="End after this many messages.", show_default=False)
    ] = 0,
    everything: Annotated[
        bool, typer.Option("--all", help="Also show topics that the testbed file does not map.")
    ] = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Show each message as the daemon would read it, or why it would not.

    \b
    Example:
      ctl listen --for 30s
    """
    testbed, ending = load_testbed(config), threading.Event()
    ids, messages, shown, told = testbed.sensor_ids, [], 0, False
    length_s = math.inf if length is None else seconds(length, "--for")
    with on_signals(ending.set):
        for heard in hear(testbed, warn=warn, seconds=length_s, more_filters=["#"] * everything):
            if not told:
                told = True
                warn("Connected, and listening. Ctrl-C ends it.", "")
            if heard:
                topic, payload, verdict = heard
                sensor = None if verdict.sensor is None else ids[verdict.sensor]
                energy_mj = None if verdict.energy_j is None else verdict.energy_j * 1e3
                shown += 1
                if as_json:
                    messages.append(
                        {
                            "time": time.time(),
                            "topic": topic,
                            "verdict": verdict.kind,
                            "sensor": sensor,
                            "energy_mj": energy_mj,
                            "reason": verdict.reason,
                        }
                    )
                elif verdict.kind == "fresh" and verdict.sensor is not None and energy_mj is not None:
                    share = energy_mj / 1e3 / testbed.sensors[verdict.sensor].capacity_j
                    age = f", {duration(verdict.age_s)} old" if verdict.age_s > 1 else ""
                    say(
                        f"{time.strftime('%X')} {topic}: {sensor} holds {energy_mj:.4g} mJ ({share:.0%}){age}"
                    )
                else:
                    text = payload[:80].decode(errors="replace")
                    say(
                        f"{time.strftime('%X')} {topic}: NOT USED ({verdict.kind}): {verdict.reason}. "
                        f"Payload: {text}"
                    )
            if ending.is_set() or shown >= (count or (_MOST_KEPT if as_json else math.inf)):
                break
    if as_json:
        emit({"messages": messages})
    if not shown:
        warn(
            "nothing arrived. Check the topics with --all, and the broker's ACL: "
            "a denied subscription is silent."
        )
