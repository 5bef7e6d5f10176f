import logging
import random
import time
from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import Annotated

import typer

from chargectl.config.errors import Fault, InputError
from chargectl.config.schema import Testbed
from chargectl.controller.cli import comparisons, options
from chargectl.controller.cli.daemon_run import exit_if_not_off, refuse_if_stopped, run_policy
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.cli.output import check_plot, check_target, confirm, warn
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.logs import logging_to_stderr
from chargectl.controller.daemon.planner_process import planners_for_daemon
from chargectl.controller.daemon.state.writer import LIVE_KEYS
from chargectl.controller.experiments.bench_runs import Levelling, Scorer
from chargectl.controller.experiments.compare import BENCH, Comparison, labelled_planners
from chargectl.controller.experiments.results import Row
from chargectl.controller.experiments.simulate import MAX_ROUND_PERIODS, length_of
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.words import counted, duration
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.inputs import Inputs
from chargectl.controller.storage.record_reader import RecordReader


def command(
    planners: options.Planners = "wgp,refined",
    repeats: comparisons.Repeats = 5,
    length: Annotated[
        str | None, options.duration("Of each run. [default: a round of fill]", "--for")
    ] = None,
    seed: options.Seed = 0,
    goal: options.Goal = None,
    max_periods: comparisons.MaxPeriods = MAX_ROUND_PERIODS,
    model: options.Model = None,
    budget: options.Budget = None,
    csv: comparisons.Csv = None,
    means: comparisons.Means = None,
    plot: comparisons.Plot = None,
    yes: options.Yes = False,
    config: options.Config = options.DEFAULT_CONFIG,
    as_json: options.Json = False,
) -> None:
    """Compare planners on the real bench, unattended, through the daemon and all its limits.

    Each repeat runs every planner once, in a random order, from like levels and the same knowledge of
    the room. A run that a stop, an inhibit or a fault spoils is repeated.

    \b
    Example:
      ctl compare --planners wgp,refined,mine.py --repeats 5 --for 30min --csv runs.csv
    """
    if goal == "sustain" and not length:
        raise InputError("The goal sustain has no end. Give each run a length, with --for.")
    check_plot(plot)
    check_target(csv, means)
    names, aim = labelled_planners(options.planner_names(planners)), goal if length else "fill"
    testbeds = {
        label: load_testbed(config, str(name), model, budget, True, goal=aim).with_no_end()
        for label, name in names.items()
    }
    first, labels = next(iter(testbeds.values())), list(testbeds)
    periods = length_of(first, options.optional_seconds(length, "--for"))
    run_s, count = periods and periods * first.control.period_s, repeats * len(labels)
    refuse_if_stopped(bench := Bench(config, first))
    with (
        planners_for_daemon() as make
    ):  # A planner that cannot be loaded is refused before anything transmits.
        for testbed in testbeds.values():
            make_policy(testbed, make=make)
    each = (
        f"of {duration(run_s)}, {duration(count * run_s)} in all" if run_s else "that each fill the sensors"
    )
    levelling = duration(Levelling(first, run_s).longest_s)
    question = (
        f"Transmit for {counted(count, 'run')} {each}, with up to {levelling} of levelling before each?"
    )
    warn(question, "") if yes else confirm(question, yes)
    rng, runs, spoilt = random.Random(seed), list[Row](), list[Row]()
    order = [(repeat, label) for repeat in range(repeats) for label in rng.sample(labels, len(labels))]
    with (
        suppress(KeyboardInterrupt),
        closing(_runs(bench, testbeds, order, seed, periods, max_periods)) as made,
    ):
        for row in made:
            (spoilt if row.get("spoilt") else runs).append(row)
            outcome = f"spoilt by {row['spoilt']}, so it is repeated" if row.get("spoilt") else "done"
            warn(f"{row['planner']}, repeat {row['repeat'] + 1}: {outcome}. {len(runs)} of {count} runs.", "")
            comparisons.write_runs(csv, runs)
    if not (whole := runs[: len(runs) - len(runs) % len(labels)]):
        raise Fault("It was interrupted within the first repeat. See its runs with: ctl export --table runs")
    comparison = Comparison(
        testbed=first,
        layouts=1,
        world=BENCH,
        is_ideal=False,
        duration_s=run_s,
        planners=labels,
        runs=[run for label in labels for run in whole if run["planner"] == label],
    )
    lowest, highest = min(run["lowest_start"] for run in whole), max(run["highest_start"] for run in whole)
    lines = [f"The stores began at {lowest:.0%} to {highest:.0%} of their capacity."]
    lines += [f"{counted(len(spoilt), 'run')} spoilt and repeated."] if spoilt else []
    lines += [f"INTERRUPTED after {len(runs)} of {count} runs."] if len(runs) < count else []
    comparisons.conclude(comparison, means, plot, as_json, {"spoilt": spoilt}, lines)
    if len(runs) < count:
        raise typer.Exit(1)


def _runs(
    bench: Bench,
    testbeds: dict[str, Testbed],
    order: list[tuple[int, str]],
    seed: int,
    periods: int | None,
    max_periods: int,
) -> Generator[Row, None, None]:
    """Each attempt at each run. It ends early if a signal ends a daemon."""
    first, name = next(iter(testbeds.values())), time.strftime("compare %Y-%m-%d %H:%M:%S")
    base, known = RunOptions(bench=bench), None
    with logging_to_stderr(logging.WARNING), ExitStack() as stack:
        if first.limits.off_while and not first.is_simulated:
            base = replace(base, inputs=(inputs := Inputs(first)))
            stack.callback(inputs.connection.start().close)
        for repeat, label in order:
            testbed, row, tries = testbeds[label], Row(), 0
            while not row:
                levelling = Levelling(testbed, periods and periods * testbed.control.period_s)
                if not _ran(levelling, replace(base, finished=levelling.finished)):
                    return
                if known is None:
                    known = {key: blob for key in LIVE_KEYS if (blob := RecordReader(bench.record).live(key))}
                scorer, heading = Scorer(testbed, periods, max_periods), {"planner": label, "repeat": repeat}
                ours = replace(
                    base,
                    finished=scorer.finished,
                    known=known,
                    label=f"{name} {label} {repeat + 1} try {(tries := tries + 1)}",
                )
                with planners_for_daemon() as make:
                    if not _ran(make_policy(testbed, seed + repeat, make), ours):
                        return
                row = scorer.row
                yield heading | {"seed": seed + repeat} | (row or {"spoilt": scorer.spoilt})


def _ran(policy: Policy, run_options: RunOptions) -> bool:
    exit_if_not_off(service := run_policy(policy, run_options))
    return service.loop.done and not service.ending
