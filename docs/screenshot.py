"""Redraws docs/dashboard.png from a running demo. From the checkout: python -m docs.screenshot"""

import re
import subprocess
from pathlib import Path

from playwright.sync_api import expect

from chargectl.sim.broker import is_listening
from tests.browser import chromium
from tests.lab import CTL
from tests.servers import wait_for

with subprocess.Popen([CTL, "demo", "--period", "1.5"], stderr=subprocess.PIPE, text=True) as demo:
    try:
        url = next(match for line in demo.stderr if (match := re.search(r"http://\S+:(\d+)/", line)))
        wait_for(lambda: is_listening(int(url[1])))
        with chromium() as page:
            page.goto(url[0])
            expect(page.locator("#period")).to_have_text("12", timeout=60_000)
            for chip in page.locator("#chargers button.off").all()[::-1]:
                with page.expect_response("**/api/why*") as answer:
                    chip.click()
                if "cancel" in answer.value.text():
                    break
            expect(page.locator("#why")).to_contain_text("is off")
            page.screenshot(path=Path(__file__).with_name("dashboard.png"))
    finally:
        demo.terminate()
