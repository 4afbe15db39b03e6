"""What the numerics of a run do to its D_proj/D. Planning and analysis must agree on it."""

from ensemble.description.parameters import Parameters
from ensemble.description.surface import HeightMap
from ensemble.description.systems import build_system
from ensemble.physics.accuracy import Accuracy
from ensemble.physics.crossover import fall
from ensemble.physics.timestep import StepRule
from ensemble.stepper.base import Scheme


def accuracy_of(
    parameters: Parameters, height_map: HeightMap | None, scheme: Scheme, interval: float
) -> Accuracy:
    """Of a run with this time between its frames."""
    system = build_system(parameters, height_map, scheme.resolved_lattice)
    least, most = StepRule(system, scheme.integrator, scheme.walk).bias_range(scheme.time_step)
    if system.sheet.averaged_slopes:
        most += averaging_bias(parameters, height_map, system.sheet.lattice)
    return Accuracy(system, (least, most), scheme.time_step, interval)


def averaging_bias(parameters: Parameters, height_map: HeightMap | None, resolved_lattice: int) -> float:
    """By how much D_proj/D rises if the modes beyond this lattice are averaged."""
    whole = build_system(parameters, height_map)
    return fall(whole.sheet, whole.diffusion).beyond(resolved_lattice)
