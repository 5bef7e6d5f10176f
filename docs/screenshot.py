"""Redraws docs/dashboard.png and bench.png from real runs. From the checkout: python -m docs.screenshot"""

import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect

from chargectl.sim.broker import free_port, is_listening
from tests.browser import chromium
from tests.lab import CTL
from tests.servers import wait_for
from tests.testbeds import case_data, write

PATIENCE_MS = 150_000


@contextmanager
def dashboard_of(*arguments, folder=None):
    with subprocess.Popen([CTL, *arguments], stderr=subprocess.PIPE, text=True, cwd=folder) as process:
        try:
            url = next(match for line in process.stderr if (match := re.search(r"http://\S+:(\d+)/", line)))
            wait_for(lambda: is_listening(int(url[1])))
            with chromium() as page:
                page.goto(url[0])
                yield page
        finally:
            process.terminate()


def demo():
    with dashboard_of("demo", "--period", "1.5") as page:
        expect(page.locator("#period")).to_have_text("12", timeout=PATIENCE_MS)
        for chip in page.locator("#chargers button.off").all()[::-1]:
            with page.expect_response("**/api/why*") as answer:
                chip.click()
            if "cancel" in answer.value.text():
                break
        expect(page.locator("#why")).to_contain_text("is off")
        page.screenshot(path=Path(__file__).with_name("dashboard.png"))


def small_bench():
    """At ten times its speed, with stores a tenth the size."""
    data = case_data(
        "lab",
        control={"goal": "sustain", "period_s": 2},
        harvester={"capacitance_f": 0.005},
        http={"listen": f"127.0.0.1:{free_port()}"},
    )
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "testbed.toml", data)
        with dashboard_of("sim", "serve", "--", CTL, "run", folder=folder) as page:
            expect(page.locator("#period")).to_have_text(re.compile(r"^[3-9]\d$"), timeout=PATIENCE_MS)
            expect(page.locator("#on")).to_have_text("0 / 4", timeout=PATIENCE_MS)
            expect(page.locator("#on")).not_to_have_text("0 / 4", timeout=PATIENCE_MS)
            page.wait_for_timeout(700)  # for the field to be painted
            page.screenshot(path=Path(__file__).with_name("bench.png"))


demo()
small_bench()
