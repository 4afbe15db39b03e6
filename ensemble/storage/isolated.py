"""netCDF calls from a background thread, made in a process of their own.

The library is not thread-safe, and a notebook may open any file while its job writes one.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any


def call(function: Callable[..., None], *arguments: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", __name__]
    # In a session of its own, so that Ctrl-C in the notebook does not reach it.
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True
    ) as child:
        assert child.stdin
        assert child.stdout
        pickle.dump((function, arguments), child.stdin)
        child.stdin.flush()
        answer = child.stdout.read()
    if not answer:
        raise OSError(f"the writer ended with status {child.returncode}")
    if error := pickle.loads(answer):
        raise error


def _serve() -> None:
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    function, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    error = None
    try:
        function(*arguments)
    except Exception as raised:
        error = raised
    with answer:
        pickle.dump(error, answer)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(0)


if __name__ == "__main__":
    _serve()
