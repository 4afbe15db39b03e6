"""netCDF calls from a background thread, made in a process of their own.

The library is not thread-safe, and a notebook may open any file while its job writes one.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psutil


def call(function: Callable[..., None], *arguments: Any) -> None:
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    child = subprocess.run(
        [sys.executable, "-m", __name__, str(os.getpid())],
        input=pickle.dumps((function, arguments)),
        capture_output=True,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        # Each system heeds one of these, so that Ctrl-C in the notebook does not reach the child.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    if not child.stdout:
        last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"the writer ended with status {child.returncode} {last_line}".strip())
    if error := pickle.loads(child.stdout):
        raise error


def _serve(parent: int) -> None:
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    function, arguments = pickle.load(sys.stdin.buffer)
    error = None
    try:
        function(*arguments)
    except Exception as raised:
        error = raised
    with answer:
        pickle.dump(error, answer)


def _end_with(parent: int) -> None:
    """Watch the parent by polling. On Windows, a thread that waits on the input stalls loading a library."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
