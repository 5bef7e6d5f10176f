"""HTTP against the real daemon, and the dashboard in real Chromium."""

import re
import signal
import socket
from urllib.parse import urlsplit

import httpx
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from chargectl.config.load import from_data
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Hold, Reading, ReadingsHeard
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.report.build_status import describe
from chargectl.controller.web.app import SCALES_JS
from chargectl.controller.web.layout import layout
from chargectl.model import build
from chargectl.sim.broker import free_port, is_listening
from tests.browser import chromium
from tests.lab import hungry
from tests.rig import RUNNING, SURROUNDINGS
from tests.servers import Nginx, program
from tests.testbeds import ROOT, case_data, write

HOSTILE = '<img src=x onerror="document.title=1">'


@pytest.fixture
def serve(make_lab, stack):
    def serve(data, **http):
        port = free_port()
        lab = make_lab(data | {"http": {"listen": f"127.0.0.1:{port}", **http}})
        lab.daemon, lab.port, lab.url = lab.charging(), port, f"http://127.0.0.1:{port}"
        lab.wait(lambda: is_listening(port))
        lab.http = stack.enter_context(httpx.Client(base_url=lab.url, trust_env=False, timeout=30))
        return lab

    return serve


@pytest.fixture(scope="module")
def browser():
    if not program("chromium"):
        pytest.skip("chromium is not installed")
    expect.set_options(timeout=60_000)
    with chromium() as page:
        yield page.context.browser


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1440, "height": 810}) as context:
        context.set_default_timeout(60_000)
        yield context.new_page()


def test_the_api_and_the_metrics_work_beside_clients_that_never_read(serve, stack):
    data = hungry()
    data["sensors"][0]["id"] = 'quote" and \\'
    lab = serve(data)
    for _ in range(20):
        stack.enter_context(socket.create_connection(("127.0.0.1", lab.port))).send(
            b"GET /api/status HTTP/1.1\r\n"
        )
    assert lab.http.get("/healthz").json() == {"ok": True}
    lab.wait(lambda: lab.http.get("/api/status").json()["asking"] == 4)
    families = {
        family.name: family for family in text_string_to_metric_families(lab.http.get("/metrics").text)
    }
    assert all(name.startswith("chargectl_") for name in families)
    capacities = {s.labels["sensor"]: s.value for s in families["chargectl_sensor_capacity_joules"].samples}
    assert capacities['quote" and \\'] == 4
    assert (
        "c1 is off: an operator holds"
        in lab.http.post("/api/hold", json={"id": "c1", "on": False, "for_s": 9}).json()["why"]
    )
    for body in (b"{", b"[]", b'{"id": "c1", "on": true, "for_s": NaN}', b" " * 5000):
        assert lab.http.post("/api/hold", content=body).status_code == 400
    assert lab.http.get("/api/why", params={"id": "nobody"}).status_code == 400
    assert lab.http.post("/api/stop").json()["off"] == ["rack"] and lab.all_off()
    link = re.search(r"Dashboard: (.*)", lab.ctl("status").stdout)[1]
    token, kept = link.partition("?token=")[2], lab.folder / ".chargectl/testbed.toml.token"
    assert token not in lab.daemon.log + lab.http.get("/api/status").text and kept.stat().st_mode & 0o77 == 0
    for body in ({"id": "c2", "on": True, "for_s": 9}, {"id": "c1", "on": False, "for_s": 0}):
        assert lab.http.post("/api/hold", json=body).status_code == 403
    assert lab.http.post("/api/resume", headers={"Authorization": "Bearer guess"}).status_code == 403
    assert lab.http.post("/api/resume", headers={"Authorization": f"Bearer {token}"}).status_code == 200
    lab.wait(lab.any_on)


def test_other_web_pages_cannot_send_commands(serve):
    lab = serve(hungry())
    lab.ctl("stop")
    for headers in (
        {"Origin": "http://evil.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "evil.example", "Origin": "http://evil.example"},
    ):
        assert lab.http.post("/api/resume", headers=headers).status_code == 403
    assert lab.http.get("/api/resume").status_code in (404, 405)
    assert lab.status()["mode"] == "stopped"


def test_a_token_guards_every_route(serve, monkeypatch):
    monkeypatch.setenv("TOKEN", "open sesame")
    lab = serve(hungry(), token_env="TOKEN")
    for path in ("/", "/metrics", "/api/status", "/?token=wrong"):
        assert lab.http.get(path).status_code == 401
    assert lab.http.post("/api/stop", headers={"Authorization": "Bearer wrong"}).status_code == 401
    assert lab.http.get("/metrics", headers={"Authorization": "Bearer open sesame"}).status_code == 200
    assert lab.http.get("/", auth=("", "open sesame")).status_code == 200
    assert lab.http.get("/", params={"token": "open sesame"}, follow_redirects=True).status_code == 200


def test_a_taken_port_is_only_a_fault(make_lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        lab = make_lab(hungry(http={"listen": f"127.0.0.1:{port}"}))
        lab.charging()
        assert "no dashboard" in lab.wait_fault("http")
    lab.wait(lambda: is_listening(port))


def test_the_dashboard_updates_explains_stops_and_notices_the_loss_of_the_daemon(serve, page):
    data = hungry()
    data["sensors"][0]["id"] = HOSTILE
    lab, requests, errors = serve(data), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(lab.status()["dashboard"])
    expect(page.locator("#mode")).to_contain_text("charging")
    expect(page.locator("#period")).not_to_have_text(page.locator("#period").inner_text())

    page.get_by_title(HOSTILE).click()
    expect(page.locator("#why")).to_contain_text(f"{HOSTILE} is charging")
    assert page.locator("img").count() == 0
    page.keyboard.press("End")
    page.keyboard.press("ArrowUp")
    third = page.locator("#sensors button").nth(2)
    expect(third).to_be_focused()
    expect(page.locator("#why")).to_contain_text(f"{third.get_attribute('title')} is charging")
    expect(page.locator("#scrub")).not_to_have_attribute("max", "0")
    page.locator("#scrub").press("ArrowLeft")
    expect(page.locator("#when")).to_contain_text("in period")
    page.keyboard.press("Escape")
    expect(page.locator("#when")).to_have_text("the neediest sensor, now")

    page.get_by_role("button", name="Stop").press("Enter")
    lab.wait(lab.all_off)
    expect(page.locator("#mode")).to_contain_text("stopped")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Resume").click()
    expect(page.locator("#mode")).to_contain_text("charging")

    lab.daemon.end(signal.SIGKILL)
    expect(page.locator("#lost")).to_contain_text("Lost the daemon")
    lab.start()
    expect(page.locator("#lost")).to_be_hidden()
    assert lab.http.get("/api/history").json()[0]["period"] == 1
    assert not errors and all(url.startswith(lab.url) for url in requests)


def test_the_small_bench_shows_each_sensor_in_full_and_the_power_that_it_gets(page):
    """The page alone, on the answers of a core in virtual time."""
    data = case_data("lab", control={"goal": "sustain"}, radio={"model": "coherent"})
    testbed = from_data(data)
    core, capacity_j = Core(testbed, Knowledge.fixed(testbed, "coherent"), 0.0), testbed.sensors[0].capacity_j
    levels = {0: 1.44, 1: 0.5, 2: 0.7, 3: 0.9, 4: 0.9, 5: 0.9, 6: 0.9}
    core.handle(RUNNING)
    core.handle(ReadingsHeard([Reading(n, level * capacity_j, 0.0) for n, level in levels.items()]))
    core.settle(0)
    core.handle(Hold(0, True, until=60))
    core.settle(0)
    answers = {"status": describe(core, 1, SURROUNDINGS, {}), "layout": layout(testbed)}
    answers |= {"history": [], "why": {"why": ""}}

    def answer(route):
        name = urlsplit(route.request.url).path.rpartition("/")[2]
        file = ROOT / "controller/web/static" / (name or "index.html")
        if name == "scales.js":
            return route.fulfill(body=SCALES_JS, content_type="text/javascript")
        return route.fulfill(json=answers[name]) if name in answers else route.fulfill(path=file)

    page.context.route("**/*", answer)
    page.goto("http://lab.test/")
    rows = page.locator("#sensors button")
    expect(rows.locator(".name").nth(2)).to_have_text("middle")
    expect(rows.nth(0)).to_have_text(re.compile(r"shelf.*down.*0.88 V.*50%.* / 40 µW.*DOWN", re.S))
    expect(rows.nth(1)).to_have_text(re.compile(r"board.*unheard", re.S))
    expect(rows.nth(2)).to_have_text(re.compile(r"1.05 V.*70%.* / 100 µW.*15 s", re.S))
    expect(rows.filter(has_text="1.50 V")).to_contain_text("144%")
    expect(page.locator("#alive")).to_have_text("6 / 8")

    page.locator("#floor").hover()  # at its centre, where the sensor "middle" is
    expect(page.locator("#probe")).to_contain_text("mW")
    shown_uw = 1e3 * float(page.locator("#probe").inner_text().split()[1])
    assert shown_uw == pytest.approx(1e6 * abs(build.gains(testbed)[0, 2]) ** 2, rel=0.02)

    for width in (1440, 800, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".name").evaluate_all("all => all.every(e => e.scrollWidth <= e.clientWidth)")

    for entry in (*answers["layout"]["chargers"], *answers["layout"]["sensors"]):
        entry["position_m"] = None
    answers["layout"]["points"], answers["status"]["launched"] = [], 1.0
    expect(page.locator("#floor")).to_be_hidden()


def test_the_dashboard_fits_a_phone_at_1000_sensors(serve, page):
    data = hungry(control={"period_s": 4, "stale_after_s": 30})
    data["sensors"] = [
        {"id": f"s{n}", "position_m": [0.5 + n % 40 / 8, 0.5 + n // 40 / 5]} for n in range(1000)
    ]
    lab = serve(data)
    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(lab.url)
    expect(page.locator("#sensors button")).to_have_count(1000)
    expect(page.locator("#stop")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.locator("#find").fill("s999")
    page.locator("#sensors button:visible").click()
    expect(page.locator("#why")).to_contain_text("s999 ")


def test_stop_works_behind_nginx_and_beside_another_dashboard(
    serve, page, stack, need, tmp_path, monkeypatch
):
    need("nginx")
    monkeypatch.setenv("TOKEN", "first")
    lab = serve(hungry(), token_env="TOKEN")
    proxy = stack.enter_context(Nginx(tmp_path, lab.port))
    port = free_port()
    settings = {"http": {"listen": f"127.0.0.1:{port}", "token_env": "TOKEN"}, "store": {"dir": "second"}}
    monkeypatch.setenv("TOKEN", "second")
    lab.start(config=write(tmp_path / "second.toml", hungry({"id": "b", "driver": "sim"}) | settings))
    lab.wait(lambda: is_listening(port))

    url = f"http://lab.test:{proxy.port}"  # to which the browser sends no Sec-Fetch-Site
    page.goto(f"{url}/?token=first")
    other = page.context.new_page()
    other.goto(f"http://lab.test:{port}/?token=second")
    expect(other.locator("#name")).to_have_text("lab")
    page.get_by_role("button", name="Stop").click()
    lab.wait_status(lambda status: status["mode"] == "stopped")

    # A page on another port of this host: the browser sends our cookie along for it.
    other.route(
        "**/foreign", lambda route: route.fulfill(content_type="text/html", body="<form method=post>")
    )
    other.goto(f"http://lab.test:{port}/foreign")
    with other.expect_response("**/api/resume") as answer:
        other.evaluate(
            "url => { document.forms[0].action = url; document.forms[0].submit(); }", f"{url}/api/resume"
        )
    assert answer.value.status == 403 and lab.status()["mode"] == "stopped"


def test_behind_nginx_with_no_token_only_our_own_page_is_obeyed(serve, stack, need, tmp_path):
    need("nginx")
    lab = serve(hungry())
    url = f"http://127.0.0.1:{stack.enter_context(Nginx(tmp_path, lab.port)).port}"
    ours = {"X-Requested-With": "chargectl"}
    for code, headers in (
        (200, {}),
        (200, {"Origin": url, "Sec-Fetch-Site": "same-origin"}),
        (200, {"Origin": url, **ours}),
        (403, {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site"}),
        (403, {"Origin": "http://127.0.0.1:1"}),
        (403, {"Origin": "http://127.0.0.1"}),
        (403, {"Origin": "http://evil.example", **ours}),
        (403, {"Origin": "http://evil.example", "Host": "evil.example", **ours}),
    ):
        assert lab.http.post(f"{url}/api/stop", headers=headers).status_code == code, headers
    asking = {"Origin": "http://127.0.0.1:1", "Access-Control-Request-Headers": "x-requested-with"}
    assert lab.http.options(f"{url}/api/resume", headers=asking).status_code == 403


def test_a_stop_that_is_sent_to_a_frozen_daemon_cannot_meet_an_idle_connection_s_end(serve):
    """At a thaw, uvicorn's timer for an idle connection comes before the request that waits in it."""
    assert serve(hungry()).http.get("/api/status").headers["connection"] == "close"


def test_the_page_never_takes_a_stop_back(serve, page):
    lab = serve(hungry())
    page.add_init_script("const timeout = AbortSignal.timeout; AbortSignal.timeout = ms => timeout(ms / 10)")
    page.goto(lab.url)
    expect(page.locator("#name")).to_have_text("lab")
    lab.freeze(lab.daemon)
    page.get_by_role("button", name="Stop").click()
    expect(page.locator("#notice")).to_contain_text("no answer yet")
    lab.daemon.send_signal(signal.SIGCONT)
    lab.wait_status(lambda status: status["mode"] == "stopped")
    expect(page.locator("#notice")).to_be_hidden()


def test_the_page_shows_an_inhibit_with_its_source_and_its_end(serve, page):
    lab = serve(
        hungry(limits={"off_hours": [{"id": "lecture", "from": "0:00", "to": "0:00", "chargers": ["c1"]}]})
    )
    page.goto(lab.status()["dashboard"])
    expect(page.locator("#inhibits")).to_contain_text('c1: held off by the off hours "lecture", for ')
