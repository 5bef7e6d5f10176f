"""The host's claims and control sockets in virtual time, so that real commands find a virtual daemon."""

import json
import sys
from concurrent.futures import Future
from functools import partial
from types import SimpleNamespace

from greenlet import getcurrent

from chargectl.config.errors import InputError
from chargectl.drivers import control
from chargectl.drivers.callers import Caller


class VirtualHost:
    def __init__(self, time, monkeypatch):
        self.time, self.claims, self.role = time, [], "operator"
        stand_ins = {control.find: self.find, control.Claims: partial(_Claims, self)}
        for name, module in list(sys.modules.items()):
            for key in ("find", "Claims") if name.startswith("chargectl.controller.") else ():
                if (real := vars(module).get(key)) in stand_ins:
                    monkeypatch.setattr(module, key, stand_ins[real])
        pool = SimpleNamespace(submit=self._submit)
        monkeypatch.setattr("chargectl.controller.shutoff.emergency_stop.ThreadPoolExecutor", lambda *_: pool)
        keeper = "chargectl.controller.daemon.state.wiring_keeper"
        monkeypatch.setattr(f"{keeper}.os", SimpleNamespace(getpid=lambda: getcurrent().process))

    def find(self, keys):
        keys = set(keys)
        return [claims for claims in self.claims if claims.keys & keys]

    def kill(self, process):
        self.time.kill(process)
        self.claims = [claims for claims in self.claims if claims.pid != process]

    def _submit(self, job, *arguments):
        future = Future()
        self.time.start(lambda: future.set_result(job(*arguments)))
        return future


class _Claims:
    """Both ends: the daemon's `Claims`, and the `Daemon` that a command finds."""

    def __init__(self, host, handle, folder, shared):
        self._host, self._handle, self.pid, self.keys = host, handle, getcurrent().process, set()
        host.claims.append(self)

    def take(self, keys):
        if any(other is not self for other in self._host.find(keys)):
            raise InputError("Another chargectl is already running on these boards.")
        self.keys |= set(keys)

    def keep_only(self, keys):
        self.keys &= set(keys)

    def close(self):
        self.keys = set()

    def ask(self, request, timeout_s=control.PATIENCE_S):
        time, answers, request = self._host.time, [], json.loads(json.dumps(request))
        caller = Caller(request.pop("asked_at", time.now), self._host.role)
        thread = time.start(lambda: answers.append(self._handle(request, caller)), self.pid)
        if not time.wait(lambda: thread.dead, timeout_s):
            raise control.NoAnswer
        return json.loads(json.dumps(answers[0])) if answers else None
