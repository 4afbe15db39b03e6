"""A word on why a first run is slow to start."""

import sys
from functools import cache

from ensemble.stepper.compiled.jit import ANNOUNCERS


@cache
def _announce() -> None:
    print("compiling the stepper for this machine; later runs reuse it", file=sys.stderr, flush=True)


def announce_compiling() -> None:
    """In this process and its forks."""
    ANNOUNCERS.append(_announce)
