from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.servers import program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-gpu",
    "--no-proxy-server",
    "--host-resolver-rules=MAP lab.test 127.0.0.1",  # a name that the browser does not trust as loopback
]


@contextmanager
def chromium(width=1440, height=810):
    """A page in the system's own Chromium."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=_OFFLINE)
        yield browser.new_context(viewport={"width": width, "height": height}).new_page()
        browser.close()
