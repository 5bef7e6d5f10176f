from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import typer

from chargectl.config.schema import Testbed
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.options import (
    DEFAULT_CONFIG,
    Budget,
    Config,
    Imperfections,
    Json,
    Model,
    Planner,
    Seed,
    World,
)
from chargectl.controller.cli.output import progress, report, table
from chargectl.controller.experiments.simulate import Round, Simulation
from chargectl.controller.planners.strides import are_many
from chargectl.controller.policy.fill import Fill
from chargectl.controller.report.words import duration, energy, some
from chargectl.model import build
from chargectl.sim.world import make_world


def command(
    world: World = "exact",
    imperfections: Imperfections = None,
    rounds: Annotated[
        int,
        typer.Option(min=1, metavar="N", help="Each starts from empty sensors, and keeps what was learned."),
    ] = 1,
    seed: Seed = 0,
    max_periods: Annotated[
        int, typer.Option(min=1, metavar="N", help="A round is given up after this many.")
    ] = 2000,
    planner: Planner = None,
    model: Model = None,
    budget: Budget = None,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Run the daemon's own core against a simulated room, in virtual time.

    It needs no boards or broker, and neither reads nor changes the stored state.

    \b
    Example:
      ctl sim run --world phases --rounds 3 --budget 0.1 --with noise_mj=0.015
    """
    testbed = load_testbed(config, planner, model, budget)
    chargers, sensors = len(testbed.chargers), len(testbed.sensors)
    results: list[dict[str, Any]] = []
    with progress("Simulating", rounds, logged=are_many(chargers * sensors)) as show:
        show(0, f"setting up {chargers} chargers and {sensors} sensors")
        simulation = Simulation(Fill(testbed, seed), make_world(testbed, world, seed, imperfections), seed)

        def on_period(core: Any) -> None:
            level = simulation.room.levels.mean()
            show(
                len(results) + level,
                f"round {len(results) + 1}, period {core.round_period}, {core.estimates.filled.sum()} full",
            )

        for _ in range(rounds):
            results.append(_document(testbed, simulation.round(max_periods, on_period)))
    document = {
        "planner": testbed.control.planner,
        "model": testbed.radio.model,
        "world": world,
        "seed": seed,
        "rounds": results,
    }
    report(as_json, document, _lines(testbed, world, results))
    if not all(result["complete"] for result in results):
        raise typer.Exit(3)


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


def _lines(testbed: Testbed, world: str, results: list[dict[str, Any]]) -> Iterator[str]:
    yield (
        f"{testbed.name} in the world {world}, "
        f"by {testbed.control.planner} on the model {testbed.radio.model}"
    )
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
