"""A thread that runs jobs in order. Unlike a thread pool's, one that hangs cannot keep us from exiting."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

Result = TypeVar("Result")


class Worker:
    def __init__(self, name: str) -> None:
        self._jobs: queue.Queue[tuple[Future[Any], Callable[[], Any]] | None] = queue.Queue()
        threading.Thread(target=self._run, name=name, daemon=True).start()

    @property
    def backlog(self) -> int:
        """Jobs that are waiting or running."""
        return self._jobs.unfinished_tasks

    def submit(self, job: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._jobs.put((future, job))
        return future

    def close(self, timeout_s: float) -> None:
        wait([self.submit(lambda: None)], timeout_s)
        self._jobs.put(None)

    def _run(self) -> None:
        while entry := self._jobs.get():
            future, job = entry
            try:
                result = job()
            except BaseException as error:
                self._jobs.task_done()
                future.set_exception(error)
            else:
                self._jobs.task_done()
                future.set_result(result)
