"""Every planner at the same budget, each plan by a `ctl` process of its own on one thread."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import header, measured, row, shown
from tests.lab import CTL
from tests.testbeds import CASES, REFERENCE, case_data, write

PLANNERS = ("refined", "exact", "genetic", "balanced", "greedy", "wgp", "random", "all-on")


def plan(config, planner, budget):
    output, megabytes = measured(
        CTL, "plan", "--dry-run", "--json", "--planner", planner, "--budget", budget, "-c", config
    )
    return json.loads(output) | {"megabytes": megabytes}


def compare(prefix, budget):
    names = [name for name in REFERENCE if name.startswith(prefix)]
    plans = {p: [plan(CASES / f"{name}.toml", p, budget) for name in shown(names, p)] for p in PLANNERS}
    lengths = {
        p: np.array([len(x["periods"]) if x["complete"] else np.inf for x in plans[p]]) for p in PLANNERS
    }
    cells = []
    for planner in PLANNERS:
        done = lengths[planner][np.isfinite(lengths[planner])]
        cells.append(
            (f"{done.mean():.2f}" if len(done) else "-")
            + f" ({len(names) - len(done)} unfinished)" * (len(done) < len(names))
        )
    row(f"{prefix}-*", budget, *cells)
    refined = plans["refined"]
    return (
        f"{prefix}-*",
        budget,
        float(np.mean([int(REFERENCE[name]["best_known"]) for name in names])),
        float(np.mean([x["lower_bound"] for x in refined])),
        float(np.mean([int(REFERENCE[name]["lp_bound"]) for name in names])),
        int(sum(lengths["refined"] > np.min(list(lengths.values()), axis=0))),
        *(max(x["planning_s"] for x in plans[planner]) / budget for planner in PLANNERS[:3]),
    )


header("Cases", "Budget (s)", *PLANNERS)
details = [compare(prefix, budget) for prefix, budget in (("paper", 1), ("paper", 0.1), ("wide", 1))]
header(
    "Cases",
    "Budget (s)",
    "Best known",
    "Our bound",
    "LP bound",
    "Cases lost to a peer",
    *(f"{p}: worst share of budget" for p in PLANNERS[:3]),
)
for detail in details:
    row(*detail)

header("Case", "Budget (s)", "refined", "wgp", "Ratio", "Bound", "Share of budget", "Peak memory (MB)")
with tempfile.TemporaryDirectory() as folder:
    for name, budget, farads in (
        ("large-24x100", 1, 0),
        ("large-48x200", 5, 0),
        ("large-200x1000", 10, 0),
        ("paper-00", 1, 1),
        ("large-48x200", 5, 1),
        ("large-200x1000", 10, 1),
    ):
        data = case_data(name)
        if farads:  # charged to 1.25 V
            data["sensors"] = [sensor | {"capacity_mj": 781.25} for sensor in data["sensors"]]
        config = write(Path(folder, "testbed.toml"), data)
        ours, wgp = (plan(config, planner, budget) for planner in ("refined", "wgp"))
        assert ours["complete"] and wgp["complete"]
        periods = len(ours["periods"]), len(wgp["periods"])
        row(
            name + ", 1 F" * farads,
            budget,
            *periods,
            periods[0] / periods[1],
            ours["lower_bound"],
            ours["planning_s"] / budget,
            round(ours["megabytes"]),
        )
