"""Timers that take turns, so that a machine whose speed drifts treats all alike."""

import subprocess
from collections.abc import Callable
from pathlib import Path
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from ensemble.physics.system import Membrane, System
from ensemble.physics.terms import Term
from ensemble.stepper.base import Scheme
from ensemble.stepper.controller import stepper_for

Timer = Callable[[], float]  # returns seconds
BASELINE = Path(__file__).parents[1] / "build" / "paper_scheme"
TURN_SECONDS = 0.25


def in_turn(timers: list[Timer], turns: int) -> np.ndarray:
    """Seconds as [timer, turn]."""
    return np.array([[timer() for timer in timers] for _ in range(turns)]).T


def baseline(lattice: int, particles: int) -> Timer:
    """For a step of the paper's scheme in C."""
    command = [BASELINE, *map(str, (lattice, particles, 15_000_000 // lattice**2))]
    return lambda: 1e-6 * float(subprocess.check_output(command).split()[0])


def system(lattice: int, particles: int, frozen: bool = False, terms: tuple[Term, ...] = ()) -> System:
    return System(Membrane(lattice, 1, 0, 2.4e-7, frozen, terms), particles, 1e5)


def our_step(system: System, **choices: str) -> Timer:
    """With a frame every 20 steps, as in the paper's case."""
    threadpool_limits(1)
    stepper = stepper_for(system, Scheme(1e-9, 20, 0, **choices))
    state = stepper.advance(stepper.start(np.random.SeedSequence(0)), 1)[0]

    def seconds(steps: int) -> float:
        began = perf_counter()
        stepper.advance(state, steps)
        return (perf_counter() - began) / steps

    steps = max(3, int(TURN_SECONDS / seconds(10)))
    return lambda: seconds(steps)
