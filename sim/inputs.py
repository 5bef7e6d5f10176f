"""Stand-ins for `[[limits.off_while]]`, in a room that nobody enters."""

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from chargectl.config.off_times import OffWhile
from chargectl.drivers.mqtt import Connection

_EVERY_S = 0.5


@contextmanager
def saying_clear(
    entries: Sequence[OffWhile], connection: Connection, is_muted: Callable[[], bool]
) -> Iterator[None]:
    """Entries that share a topic share its message."""
    messages: dict[str, Any] = {}
    for entry in entries:
        messages[entry.topic] = messages.get(entry.topic, {}) | {entry.field: entry.clear}
    bare = {topic: fields.get("", fields) for topic, fields in messages.items()}
    texts = {topic: each if isinstance(each, str) else json.dumps(each) for topic, each in bare.items()}
    every_s, ending = min([_EVERY_S, *(entry.stale_after_s / 3 for entry in entries)]), threading.Event()

    def run() -> None:
        while texts and not ending.wait(every_s) and not is_muted():
            for topic, text in texts.items():
                connection.publish(topic, text)

    threading.Thread(target=run, name="inputs", daemon=True).start()
    try:
        yield
    finally:
        ending.set()
