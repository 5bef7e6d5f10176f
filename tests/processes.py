"""Starting `ctl` as a process. Under pytest it is forked from one that has done the imports already.

The suite starts several hundred, and importing would otherwise be most of its work. A command that needs a
fresh interpreter, for a plug-in on PYTHONPATH or for a limit that is set before it starts, still gets one.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

CTL = str(Path(sys.executable).with_name("ctl"))
_PATIENCE_S = 100

_forks = None


def fork_from_now_on():
    """The benchmarks do not call this, since they time the real start."""
    global _forks
    _forks = multiprocessing.get_context("forkserver")
    _forks.set_forkserver_preload(["tests.warm_up"])


class CtlProcess:
    """What it prints goes to files, so that it never waits for a reader."""

    def __init__(self, arguments, *, cwd=None, stdin="", env=None, **options):
        self._folder = tempfile.TemporaryDirectory(prefix="ctl-")
        self._files = [Path(self._folder.name, name) for name in ("stdin", "stdout", "stderr")]
        for file, text in zip(self._files, (stdin, "", ""), strict=True):
            file.write_text(text)
        arguments, env = list(map(str, arguments)), dict(env or os.environ)
        self._forked = self._spawned = None
        if _forks and not options and "PYTHONPATH" not in env:
            self._forked = _forks.Process(target=_run, args=(arguments, cwd or Path.cwd(), env, self._files))
            with chdir(Path(__file__).parent.parent):  # the first starts the server, which imports from here
                self._forked.start()
        else:
            with self._files[0].open() as a, self._files[1].open("w") as b, self._files[2].open("w") as c:
                streams = {"stdin": a, "stdout": b, "stderr": c}
                self._spawned = subprocess.Popen([CTL, *arguments], cwd=cwd, env=env, **streams, **options)
        self.pid = (self._forked or self._spawned).pid

    @property
    def returncode(self):
        return self._forked.exitcode if self._forked else self._spawned.poll()

    @property
    def stdout(self):
        return self._files[1].read_text()

    @property
    def stderr(self):
        return self._files[2].read_text()

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
        self.wait()

    def wait(self):
        self._forked.join(_PATIENCE_S) if self._forked else self._spawned.wait(_PATIENCE_S)
        assert self.returncode is not None, f"it has not ended\n{self.stderr[-3000:]}"
        return self.returncode


def _run(arguments, cwd, env, files):
    from chargectl.controller.cli.main import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    tempfile.tempdir = None
    while not sys.path[0].startswith(sys.base_prefix):  # what pytest has put before the standard library
        del sys.path[0]
    for number, file in enumerate(files):
        os.dup2(os.open(file, os.O_WRONLY if number else os.O_RDONLY), number)
    sys.stdin, sys.argv = os.fdopen(0), ["ctl", *arguments]
    main()
