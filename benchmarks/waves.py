"""What thermal waves add to the cost of a height map: in stepping, and for the whole command on one core."""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.commands import python
from benchmarks.timing import Timer, in_turn, walked
from ensemble.study.study import plan_of
from ensemble.wording import table_text

EXAMPLES = Path(__file__).parents[1] / "examples"
SOFT_PATCH = """
replicas = 16
duration = "4 s"
save_every = "10 ms"
seed = 1
[membrane]
patch = "100 nm"
cutoff = "5 nm"
kappa = 1.6
[surface]
file = "ridges.txt"
pixel = "12.5 nm"
unit = "nm"
boundary = "periodic"
[particles]
count = 64
diffusion = "0.5 um^2/s"
"""


def stepping(study: Path) -> tuple[Timer, int]:
    """For one membrane, with its number of steps in a frame."""
    plan = plan_of(study)
    (point,) = plan.points
    stepper = point.geometry.stepper(point.scheme, point.geometry.count)
    walked(stepper, 0, 2)  # compiles
    return lambda: walked(stepper, 0, plan.frames)[1], point.scheme.steps_per_frame


def main() -> None:
    rows = [["study", "steps a frame", "without waves", "cost of stepping", "cost of the command"]]
    with TemporaryDirectory() as folder:
        shutil.copy(EXAMPLES / "folds.txt", folder)
        ridges = 400 / (2 * np.pi) * np.sin(2 * np.pi * np.arange(32) / 32)  # their steepest slope is 1
        np.savetxt(Path(folder, "ridges.txt"), np.tile(ridges, (32, 1)))
        studies = Path(folder, "waves.toml"), Path(folder, "bare.toml")
        for name, text in ("cell.toml", (EXAMPLES / "cell.toml").read_text()), ("soft patch", SOFT_PATCH):
            studies[0].write_text(text)
            studies[1].write_text(text[: text.index("[membrane]")] + text[text.index("[surface]") :])
            timers, steps = zip(*map(stepping, studies), strict=True)
            commands = [
                python("-m", "ensemble", "run", study, remove=study.with_suffix(".nc"), one_core=True)
                for study in studies
            ]
            costs = (np.median(np.divide(*in_turn(*each))) for each in ((list(timers), 51), (commands, 3)))
            rows.append([name, *map(str, steps), *(f"{cost:.2f}" for cost in costs)])
    print(table_text(rows))
