import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import compileall
import gc
import json
import signal
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby

import pytest
from hypothesis import HealthCheck, settings

from chargectl.controller.cli.main import main
from tests import servers
from tests.lab import Lab, hungry
from tests.processes import fork_from_now_on
from tests.servers import Mosquitto, Redis, program
from tests.testbeds import ROOT
from tests.virtual_lab import VirtualLab

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Under nohup the daemons would inherit an ignored SIGHUP, which they respect. A handler is not inherited.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

_NO_DATA = "other people's data sets are not part of the project, and ../shared/data is absent"


def pytest_configure(config):
    """With PYTHONDONTWRITEBYTECODE, each process that the tests start would compile the source."""
    fork_from_now_on()
    servers.LONGEST_PAUSE_S = 0.02
    if not hasattr(config, "workerinput"):
        for folder in ("chargectl", "config", "controller", "drivers", "model", "sim"):
            compileall.compile_dir(ROOT / folder, quiet=2)


def pytest_collection_modifyitems(items):
    """System tests mostly wait and unit tests compute, so mixing their files keeps the cores busy."""
    paths = sorted({item.path for item in items})
    places = {}
    for _, group in groupby(paths, key=lambda path: path.parent):
        files = list(group)
        places |= {path: number / len(files) for number, path in enumerate(files)}
    places[ROOT / "tests/system/test_docs.py"] = -1  # its tests are the longest, so they must not start last
    items.sort(key=lambda item: places[item.path])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CHARGECTL_NO_SKIPS") and _NO_DATA not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"no test may be skipped here: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home-state"))
    monkeypatch.setenv("CHARGECTL_DEBUG", "1")
    for name in ("CHARGECTL_CONFIG", "STATE_DIRECTORY", "NOTIFY_SOCKET"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(autouse=True)
def patient_solver(monkeypatch):
    """HiGHS times itself by the real clock, so a busy machine would change a plan made in virtual time."""
    monkeypatch.setattr("chargectl.controller.planners.search.mix_program._LEAST_SOLVE_S", 60.0)


@pytest.fixture(autouse=True)
def quick_forecast(monkeypatch):
    """Every sustain plan has a forecast, which most tests do not read. Real processes draw all the rooms."""
    monkeypatch.setattr("chargectl.controller.experiments.forecast._MOST_ROOMS", 10)


@pytest.fixture(autouse=True)
def small_heap():
    """Emulated boards answer from threads of this process. A collection that went through all that earlier
    tests have left would hold them up for longer than a board's timeout."""
    gc.freeze()


@pytest.fixture
def need():
    return lambda name: program(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture
def shared_data():
    folder = ROOT.parent / "shared/data"
    return folder if folder.is_dir() else pytest.skip(_NO_DATA)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def broker(need, stack, tmp_path):
    need("mosquitto")
    return stack.enter_context(Mosquitto(tmp_path))


@pytest.fixture
def redis_server(need, stack, tmp_path):
    need("redis-server")
    return stack.enter_context(Redis(tmp_path))


@pytest.fixture
def make_lab(need, stack, tmp_path):
    need("mosquitto")
    return lambda data=None, **options: stack.enter_context(Lab(tmp_path, data or hungry(), **options))


@pytest.fixture
def lab(make_lab):
    return make_lab()


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(capsys, monkeypatch):
    """`ctl` in this process, which is quicker than a real one."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ctl", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Result(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def virtual_lab(monkeypatch, stack):
    return lambda data, **options: VirtualLab(stack, monkeypatch, data, **options)
