"""A whole WGP schedule at 200 x 1000, beside the plain dense numpy version of the same steps."""

import json
import time

import numpy as np

from benchmarks.common import header, measured, row
from chargectl.model import build
from tests.lab import CTL
from tests.testbeds import CASES, case


def dense_wgp(testbed):
    gains, missing, periods = build.gains(testbed), build.capacities(testbed), []

    def energy(field):
        return 0.25 * 20 * np.maximum(np.abs(field) ** 2 - 60e-6, 0)

    alone = energy(gains)
    while (short := missing > 4e-12).any():
        covers, on = (alone > 0) & short, np.zeros(len(gains), bool)
        candidates, solo = covers.any(axis=1), (alone * short).sum(axis=1)
        while candidates.any():
            live = covers & candidates[:, None]
            weights = live @ (missing / np.maximum(live.sum(axis=0), 1))
            best = np.where(weights >= weights.max() * (1 - 1e-9), solo, -1).argmax()
            on[best] = True
            candidates &= ~(covers & covers[best]).any(axis=1)
        field = gains[on].sum(axis=0)
        while (totals := np.where(on, -1, energy(field + gains) @ short)).max() > energy(field) @ short:
            field, on[totals.argmax()] = field + gains[totals.argmax()], True
        if not energy(field) @ short:
            field, on = gains[solo.argmax()], np.arange(len(on)) == solo.argmax()
        missing = np.maximum(missing - energy(field), 0)
        periods.append({"on": np.array(testbed.charger_ids)[on].tolist()})
    return periods


testbed, dense_s, ours = case("large-200x1000"), [], []
for _ in range(5):
    output, megabytes = measured(
        CTL, "plan", "--dry-run", "--json", "--planner", "wgp", "-c", CASES / "large-200x1000.toml"
    )
    ours.append(json.loads(output))
    started = time.perf_counter()
    periods = dense_wgp(testbed)
    dense_s.append(time.perf_counter() - started)
    assert periods == ours[-1]["periods"], "the two must give the same schedule"
ours_s = float(np.median([plan["planning_s"] for plan in ours]))
header("chargectl (s)", "Dense numpy (s)", "Ratio", "Peak memory of `ctl` (MB)")
row(ours_s, float(np.median(dense_s)), f"{np.median(dense_s) / ours_s:.1f}", round(megabytes))
