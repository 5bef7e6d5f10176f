from pathlib import Path
from typing import Any

import typer

from chargectl.config.errors import InputError
from chargectl.config.folders import rehearsal_folder
from chargectl.config.plugins import located
from chargectl.controller.cli import options
from chargectl.controller.cli.output import progress, report, table
from chargectl.controller.record.replay import replay
from chargectl.controller.report.words import counted, left_to_json
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.storage.record_reader import RecordReader

_MOST_SHOWN = 50


def command(
    planner: options.Planner = None,
    budget: options.Budget = None,
    since: options.Since = None,
    until: options.Until = None,
    rehearsal: options.Rehearsal = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Feed the recorded readings through the core again, and compare its decisions.

    Each run is replayed with the settings that it had. The exit code is 1 if a deterministic planner
    fails to reproduce its own decisions.

    \b
    Examples:
      ctl replay
      ctl replay --planner greedy --since 1h
    """
    folder = rehearsal_folder(config) if rehearsal else Bench.of(config).record
    record, span = RecordReader(folder), options.time_range(since, until)
    changes: dict[str, Any] = {"planner": located(planner, Path.cwd())} if planner else {}
    changes |= {} if budget is None else {"plan_budget_s": options.positive(budget, "--budget")}
    if not (count := record.count(*span)):
        raise InputError(
            f"{record.path} has no period to replay{' in that range' * bool(since or until)}. "
            "ctl run records them."
        )
    replayed, stood_in, as_recorded, differing = 0, 0, 0, []
    with progress("Replaying", count) as show:
        for replayed, decision in enumerate(replay(record, *span, changes, config.parent), 1):
            stood_in += decision.stood_in
            as_recorded += decision.as_recorded
            differing += [decision] * decision.differs
            show(replayed, f"{len(differing)} differ")
    skipped, own = max(count - replayed, 0), [d for d in differing if d.planner == d.recorded_planner]
    lines = [
        f"{counted(replayed, 'period')} replayed: {replayed - len(differing)} identical, "
        f"{len(differing)} different."
    ]
    if skipped:
        periods = counted(skipped, "period")
        lines.append(f"{periods} cannot be replayed, since what led up to them is not on the record.")
    if stood_in:
        lines.append(f"In {counted(stood_in, 'period')} the planner had no answer, and the set is WGP's.")
    if as_recorded:
        lines.append(
            f"In {counted(as_recorded, 'period')} the set is taken from the record and not checked: "
            "an earlier version planned it on its own fit of the room, which this one does not repeat."
        )
    if any(not decision.is_repeatable for decision in own):
        lines.append(
            f"The planner {own[0].planner} works against the clock, so it need not choose the same twice."
        )
    if differing:
        rows = [(d.period, *d.in_words()) for d in differing[:_MOST_SHOWN]]
        lines += ["", *table(("Period", "Recorded", f"Replayed by {differing[0].planner}"), rows)]
        lines += left_to_json(len(differing), _MOST_SHOWN)
    document = {
        "periods": replayed,
        "skipped": skipped,
        "stood_in": stood_in,
        "as_recorded": as_recorded,
        "identical": replayed > 0 and not differing,
        "differences": [decision.document() for decision in differing],
    }
    report(as_json, document, lines)
    if any(decision.is_repeatable for decision in own):
        raise typer.Exit(1)
