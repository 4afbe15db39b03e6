"""Settings of the whole process, which a run borrows and gives back.

A plain context would not do. Of two threads that overlap, the second would restore what the first had set.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack


class Borrowed:
    """A context that the first thread to come enters, and the last to go leaves."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._users = setting, 0
        self._lock, self._entered = threading.Lock(), ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()
