from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.servers import program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-gpu",
]


@contextmanager
def chromium(width=1440, height=810):
    """A page in the system's own Chromium."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=_OFFLINE)
        yield browser.new_page(viewport={"width": width, "height": height})
        browser.close()
