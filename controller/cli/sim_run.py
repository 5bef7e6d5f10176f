import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.cli.lifetime_report import lifetime_document, lifetime_lines
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import (
    DEFAULT_CONFIG,
    Budget,
    Config,
    Goal,
    Imperfections,
    Json,
    Model,
    Planner,
    Seed,
    World,
    seconds,
)
from chargectl.controller.cli.output import plots, progress, report, table
from chargectl.controller.core.core import Core
from chargectl.controller.experiments.simulate import Lifetime, Round, Simulation
from chargectl.controller.planners.strides import are_many
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.report.words import duration, energy, some
from chargectl.model import build
from chargectl.sim.world import make_world

_SUSTAINED_PERIODS = 1000
_MOST_CELLS = 10**9  # periods times chargers, all of which the result holds


def command(
    world: World = "exact",
    imperfections: Imperfections = None,
    rounds: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Fill empty sensors this many times, keeping what was learned."
        ),
    ] = None,
    length: Annotated[
        str | None,
        typer.Option(
            "--for",
            metavar="DURATION",
            help=f"Run this long from full sensors. [default under sustain: {_SUSTAINED_PERIODS} periods]",
        ),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a run of a given length.")] = None,
    seed: Seed = 0,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A round is given up after this many.")
    ] = 2000,
    goal: Goal = None,
    planner: Planner = None,
    model: Model = None,
    budget: Budget = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Run the daemon's own core against a simulated room, in virtual time.

    It needs no boards or broker, and neither reads nor changes the stored state.

    \b
    Examples:
      ctl sim run --goal sustain --for 7d --plot week.png
      ctl sim run --world phases --rounds 3 --budget 0.1 --with noise_mj=0.015
    """
    if rounds and (length or goal == "sustain"):
        raise InputError("--rounds fills empty sensors, so it cannot go with --for or --goal sustain.")
    testbed = load_testbed(config, planner, model, budget, goal="fill" if rounds else goal)
    periods = _periods(testbed, length)
    if plot and not periods:
        raise InputError("--plot draws a run of a given length. Add one, as in: --for 1d")
    if plot:
        plots(plot)

    def start() -> Simulation:
        return Simulation(make_policy(testbed, seed), make_world(testbed, world, seed, imperfections), seed)

    control = testbed.control
    document = {
        "goal": control.goal,
        "planner": control.planner,
        "model": testbed.radio.model,
        "world": world,
        "seed": seed,
    }
    heading = f"{testbed.name} in the world {world}, by {control.planner} on the model {testbed.radio.model}"
    if periods:
        run = _lifetime(testbed, start, periods, plot)
        lines = [f"{heading}, under the goal {control.goal}", *lifetime_lines(testbed, run)]
        report(as_json, document | lifetime_document(testbed, run), lines)
        failed = bool(run.down_s.any())
    else:
        results = _rounds(testbed, start, rounds or 1, max_periods)
        report(as_json, document | {"rounds": results}, [heading, *_lines(testbed, results)])
        failed = not all(result["complete"] for result in results)
    if failed:
        raise typer.Exit(3)


def _periods(testbed: Testbed, length: str | None) -> int | None:
    """None for rounds, which take as long as they need."""
    if length is None:
        return _SUSTAINED_PERIODS if testbed.control.goal == "sustain" else None
    periods = math.ceil(seconds(length, "--for") / testbed.control.period_s - 1e-9)
    if not 0 < periods * len(testbed.chargers) <= _MOST_CELLS:
        most = _MOST_CELLS // len(testbed.chargers)
        raise InputError(f"--for should be from one period to {most} of them, which {length} is not.")
    return periods


@contextmanager
def _simulating(
    testbed: Testbed, start: Callable[[], Simulation], total: int
) -> Iterator[tuple[Simulation, Callable[..., None]]]:
    """Progress shows from the start, since a large testbed takes a while to set up."""
    chargers, sensors = len(testbed.chargers), len(testbed.sensors)
    with progress("Simulating", total, logged=are_many(chargers * sensors)) as show:
        show(0, f"setting up {chargers} chargers and {sensors} sensors")
        yield start(), show


def _lifetime(testbed: Testbed, start: Callable[[], Simulation], periods: int, plot: Path | None) -> Lifetime:
    with _simulating(testbed, start, periods) as (simulation, show):

        def on_period(core: Core) -> None:
            down = np.count_nonzero(simulation.room.down_s)
            show(core.period, f"{duration(simulation.now)}, {down} down so far")

        run = simulation.lifetime(periods, on_period)
    if plot:
        from chargectl.controller.experiments.upkeep_plots import plot_lifetime

        plot_lifetime(testbed, run, plot)
    return run


def _rounds(
    testbed: Testbed, start: Callable[[], Simulation], rounds: int, max_periods: int
) -> list[dict[str, Any]]:
    results: list[dict[str, Any]] = []
    with _simulating(testbed, start, rounds) as (simulation, show):

        def on_period(core: Core) -> None:
            level = simulation.room.levels.mean()
            show(
                len(results) + level,
                f"round {len(results) + 1}, period {core.round_period}, {core.estimates.filled.sum()} full",
            )

        for _ in range(rounds):
            results.append(_document(testbed, simulation.round(max_periods, on_period)))
    return results


def _document(testbed: Testbed, result: Round) -> dict[str, Any]:
    chargers, sensors = np.array(testbed.charger_ids), testbed.sensor_ids
    eirp_w = build.eirps(testbed)
    return {
        "periods": [{"on": chargers[on].tolist()} for on in result.periods],
        "complete": result.complete,
        "lowest_level": round(float(result.levels.min()), 4),
        "radiated_j": float(sum(on @ eirp_w for on in result.periods)) * testbed.control.charging_s,
        "short": [sensors[sensor] for sensor in result.short],
        "unreachable": [sensors[sensor] for sensor in result.unreachable],
        "reasons": {sensors[sensor]: evidence for sensor, evidence in result.unreachable.items()},
        "dead": {str(chargers[charger]): evidence for charger, evidence in result.dead.items()},
    }


def _lines(testbed: Testbed, results: list[dict[str, Any]]) -> Iterator[str]:
    rows = []
    for number, result in enumerate(results, 1):
        periods, short = len(result["periods"]), some(result["short"]) or "full, but not yet reported so"
        costs = duration(periods * testbed.control.period_s), energy(result["radiated_j"])
        verdict = "all full" if result["complete"] else f"UNFINISHED: {short}"
        rows.append((number, periods, *costs, f"{result['lowest_level']:.1%}", verdict))
    yield from ["", *table(("Round", "Periods", "Time", "Radiated", "Emptiest", "Result"), rows)]
    for key, label in (("dead", "charger {}"), ("reasons", "sensor {} is unreachable")):
        found = {name: evidence for result in reversed(results) for name, evidence in result[key].items()}
        yield from (f"{label.format(name)}: {evidence}" for name, evidence in found.items())
