"""Threads, locks, queues and clocks in virtual time, for running the real daemon without waiting.

Each thread is a greenlet that runs until it waits. Time moves only when all of them wait, so a run does not
depend on the machine's load, and minutes pass in a fraction of a second.
"""

import concurrent.futures._base
import math
import queue
import sys
import time
from collections import deque
from dataclasses import dataclass
from functools import partial

from greenlet import GreenletExit, getcurrent, greenlet

_LOOK_S = 1e-3


@dataclass
class _Waiting:
    condition: object
    until: float


class VirtualTime:
    def __init__(self):
        self.now, self.calendar_s = 1000.0, 1.8e9  # the calendar is that far ahead of the clock
        self._main, self._waiting = getcurrent(), {}
        self._main.process, self._main.killed, self._main.name = None, False, None

    def install(self, monkeypatch):
        """In every module of ours that has been imported so far."""
        stand_ins = {
            "threading": _Module(
                None,
                Thread=partial(_Thread, self),
                Event=partial(_Event, self),
                **dict.fromkeys(("Lock", "RLock", "Condition"), partial(_Condition, self)),
            ),
            "queue": _Module(queue, SimpleQueue=partial(_Queue, self), Queue=partial(_Queue, self)),
            "time": _Module(
                time,
                sleep=self.sleep,
                monotonic=lambda: self.now,
                clock_gettime=self._look_at_the_clock,
                time=lambda: self.calendar_s + self.now,
            ),
        }
        ours = [module for name, module in sys.modules.items() if name.startswith("chargectl.")]
        ours.remove(sys.modules["chargectl.controller.daemon.logs"])  # its queue is served by a real thread
        for module in [*ours, concurrent.futures._base]:
            for name, stand_in in stand_ins.items():
                if vars(module).get(name) is sys.modules[name]:
                    monkeypatch.setattr(module, name, stand_in)

    def start(self, function, process=None, name=None):
        """A new thread belongs to the process of the one that starts it, unless another is named."""
        thread = greenlet(function, self._main)
        thread.process, thread.killed, thread.name = process or getcurrent().process, False, name
        self._waiting[thread] = _Waiting(lambda: True, self.now)
        return thread

    def call(self, function, process):
        """Run it in that process, and wait for its result."""
        results = []
        thread = self.start(lambda: results.append(function()), process)
        assert self.wait(lambda: thread.dead, 600), "it hangs"
        return results[0]

    def kill(self, process=None):
        """As kill -9 does: whatever its threads still try ends at their first wait. By default, all."""
        for thread in [each for each in self._waiting if process in (None, each.process)]:
            del self._waiting[thread]
            thread.killed = True
            thread.throw()

    def sleep(self, seconds):
        self.wait(lambda: False, max(seconds, 1e-6))

    def wait(self, condition, timeout_s=None):
        thread, until = getcurrent(), self.now + (math.inf if timeout_s is None else timeout_s)
        if thread.killed:
            raise GreenletExit
        while not (result := condition()) and self.now < until:
            if thread is self._main:
                self._run_others(condition, until)
            else:
                self._waiting[thread] = _Waiting(condition, until)
                self._main.switch()
        return result

    def _look_at_the_clock(self, which):
        """A planner works until its deadline, so its work is counted: each look takes a fixed time."""
        if getcurrent().name == "planner":
            self.sleep(_LOOK_S)
        return self.now

    def _run_others(self, condition, until):
        ready = [
            t for t, waiting in self._waiting.items() if waiting.until <= self.now or waiting.condition()
        ]
        for thread in ready:
            del self._waiting[thread]
            thread.switch()
        if not ready:
            self.now = min([until, *(waiting.until for waiting in self._waiting.values())])
            assert self.now < math.inf, "every thread waits for ever"


class _Module:
    def __init__(self, real, **names):
        vars(self).update(names, real=real)

    def __getattr__(self, name):
        return getattr(self.real, name)


class _Thread:
    def __init__(self, time, target, args=(), name=None, daemon=None):
        self._time, self._run, self._name, self._greenlet = time, partial(target, *args), name, None

    def start(self):
        self._greenlet = self._time.start(self._run, name=self._name)

    def is_alive(self):
        return self._greenlet is not None and not self._greenlet.dead

    def join(self, timeout=None):
        self._time.wait(lambda: not self.is_alive(), timeout)


class _Event:
    def __init__(self, time):
        self._time, self._is_set = time, False

    def set(self):
        self._is_set = True

    def clear(self):
        self._is_set = False

    def is_set(self):
        return self._is_set

    def wait(self, timeout=None):
        return self._time.wait(self.is_set, timeout)


class _Condition:
    """It serves as a lock too."""

    def __init__(self, time):
        self._time, self._holders, self._notices = time, [], 0

    def acquire(self, blocking=True, timeout=None):
        me = getcurrent()
        if free := self._time.wait(lambda: self._holders[:1] in ([], [me]), timeout if blocking else 0):
            self._holders.append(me)
        return free

    def release(self, *exception):
        if self._holders[:1] == [getcurrent()]:
            self._holders.pop()

    __enter__, __exit__ = acquire, release

    def notify_all(self):
        self._notices += 1

    def wait(self, timeout=None):
        notices, held, self._holders = self._notices, self._holders, []
        notified = self._time.wait(lambda: self._notices != notices, timeout)
        self.acquire()
        self._holders = held
        return notified

    def wait_for(self, predicate, timeout=None):
        until = self._time.now + (math.inf if timeout is None else timeout)
        while not (result := predicate()) and self._time.now < until:
            self.wait(max(until - self._time.now, 1e-6))
        return result


class _Queue:
    def __init__(self, time):
        self._time, self._items, self.unfinished_tasks = time, deque(), 0

    def put(self, item):
        self._items.append(item)
        self.unfinished_tasks += 1

    def get(self, timeout=None):
        if not self._time.wait(lambda: self._items, None if timeout is None else max(timeout, 1e-6)):
            raise queue.Empty
        return self._items.popleft()

    def get_nowait(self):
        if not self._items:
            raise queue.Empty
        return self._items.popleft()

    def task_done(self):
        self.unfinished_tasks -= 1
