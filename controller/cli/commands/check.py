from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np

from chargectl.config import phase_steps
from chargectl.config.design_checks import design_warnings
from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.config.secrets import read_secret
from chargectl.config.tables.energies import read_energies
from chargectl.controller.cli import options
from chargectl.controller.cli.loading import LoadNotes, with_last_run
from chargectl.controller.cli.output import report
from chargectl.controller.core.wake_bursts import first_burst_periods
from chargectl.controller.daemon.start_checks import all_cautions
from chargectl.controller.experiments.fill_plan import knowledge_for_plan
from chargectl.controller.experiments.sustain_plan import plan_sustain, why_obstructed
from chargectl.controller.planners.problem import abilities_of
from chargectl.controller.planners.registry import make_planner, planner_class
from chargectl.controller.report.evidence import why_short
from chargectl.controller.report.exposure import exposure_lines, exposures
from chargectl.controller.report.words import counted, duration, some
from chargectl.controller.shutoff.bench import Bench
from chargectl.drivers.mqtt import Connection
from chargectl.model import build


def command(
    energy: Annotated[
        Path | None, options.file("Also check this table of energies, as ctl plan reads it.")
    ] = None,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Check a testbed file, list every problem at once, and show how its tables are read.

    \b
    Example:
      ctl check -c testbed.toml
    """
    notes = LoadNotes()
    testbed = notes.load(config)
    if energy:
        read_energies(energy, testbed, notes.tables.append)
    bench = Bench(config, testbed)
    folder, cautions = bench.record.resolve(), all_cautions(bench, testbed)
    warnings = [
        *cautions,
        *_readiness(testbed),
        *_reach(testbed),
        *design_warnings(testbed),
        *_overload(config, testbed),
    ]
    sizes = {
        "chargers": len(testbed.chargers),
        "sensors": len(testbed.sensors),
        "boards": len(testbed.boards),
    }
    lines = [
        f"{config} is valid: {', '.join(counted(count, key[:-1]) for key, count in sizes.items())}. "
        f"Its state is kept in {folder}"
    ]
    if first_wake_s := first_burst_periods(testbed) * testbed.control.period_s:
        lines.append(
            f"Silent sensors are charged blind for up to {duration(first_wake_s)} at first, and as "
            "long again after each that wakes. After that, blind charging takes at most a fifth of the time."
        )
    document = {
        "valid": True,
        "name": testbed.name,
        **sizes,
        "state": str(folder),
        "first_wake_s": first_wake_s,
        "exposure": list(map(asdict, exposures(testbed))),
        "errors": [],
        "warnings": notes.warnings + warnings,
        "tables": [table.document() for table in notes.tables],
    }
    report(
        as_json,
        document,
        lines + exposure_lines(testbed) + notes.lines() + [f"warning: {warning}" for warning in warnings],
    )


def _readiness(testbed: Testbed) -> Iterator[str]:
    """Warnings of what only `ctl run` needs. They are no errors, since secrets may be on another host."""
    if not testbed.boards:
        yield "there are no [[boards]], so it can be planned and simulated, but not run."
    else:
        if loose := [charger.id for charger in testbed.chargers if charger.board is None]:
            yield f"ctl run needs a board and a channel for {some(loose)}."
        if loose := [testbed.chargers[number].id for number in phase_steps.unwired(testbed)]:
            yield f"ctl run needs phase_channels, or a driver with {{phase_step}}, for {some(loose)}."
    for attempt in (
        lambda: Connection(testbed.mqtt),
        lambda: read_secret(testbed.store.password_file, testbed.store.password_env),
        lambda: read_secret(testbed.http.token_file, testbed.http.token_env),
    ):
        try:
            attempt()
        except InputError as error:
            yield str(error)


def _reach(testbed: Testbed) -> Iterator[str]:
    if not testbed.placed and testbed.radio.model == "learned":
        yield "some positions are missing, so ctl plan --dry-run works only after ctl run or ctl calibrate."
        return
    model = build.fixed_model(testbed, testbed.first_model)
    make_planner(testbed.control.planner, model)
    if far := [testbed.sensor_ids[sensor] for sensor in np.flatnonzero(model.ceiling() <= 0)]:
        yield f"no set of chargers reaches {some(far)}. Move them, or add a charger."


def _overload(config: Path, testbed: Testbed) -> Iterator[str]:
    testbed, learned = with_last_run(config, testbed)
    if not build.drains(testbed).any() or not (testbed.placed or testbed.radio.model == "table"):
        return
    planner, model = testbed.control.planner, knowledge_for_plan(testbed, learned).model
    with_steps = abilities_of(planner_class(planner, model)).chooses_steps
    plan = plan_sustain(testbed, build.capacities(testbed), learned, with_steps=with_steps)
    if not (plan.complete or with_steps) and (build.step_counts(testbed) > 1).any():
        yield f'the planner "{planner}" leaves every phase step at 0. The planner "refined" would use them.'
    yield from plan.gaps.lines() if plan.gaps else ()
    if plan.obstacle and plan.obstacle.cause == "gap":
        return
    if plan.obstacle:
        yield f"the bench cannot keep every sensor alive: {why_obstructed(plan, plan.obstacle)}"
    elif not plan.complete:
        ids, period_s, outlook = testbed.sensor_ids, testbed.control.period_s, plan.outlook
        load = f"{outlook.load:.2f}" if np.isfinite(outlook.load) else "infinite"
        reasons = [f"{ids[s]} {why_short(short, period_s)}. " for s, short in outlook.given_up.items()]
        easier = [
            f"Without {name}, the load would be {eased:.2f}. " for name, eased in plan.loads_without.items()
        ]
        yield (
            f"the load is {load}{'' if outlook.proven else ' with the best sets found'}, and over 1 the "
            f"bench cannot keep every sensor alive: {''.join(reasons[:1] + easier)}"
            "See: ctl plan --dry-run --goal sustain"
        )
