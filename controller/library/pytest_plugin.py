"""The fixture `chargectl_bench`. pytest imports this in every run, so it imports nothing of ours yet."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from chargectl.controller.library.emulated_bench import EmulatedBench


@pytest.fixture
def chargectl_bench() -> "Iterator[Callable[..., EmulatedBench]]":
    """Call it to start emulated boards, sensors, a broker and the daemon: chargectl_bench("testbed.toml")."""
    from chargectl.controller.library.emulated_bench import EmulatedBench

    with ExitStack() as stack:

        def start(*arguments: Any, **options: Any) -> EmulatedBench:
            bench = stack.enter_context(EmulatedBench(*arguments, **options))
            stack.callback(lambda: print(f"The daemon's log:\n{bench.log}"))  # shown if the test fails
            return bench

        yield start
