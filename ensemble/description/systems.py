"""From the parameters of a point to its physics, in lattice units: a, kT and s."""

from dataclasses import replace

from ensemble.description.parameters import PARAMETERS, Parameters
from ensemble.description.surface import HeightMap
from ensemble.physics.system import Membrane, Sheet, System
from ensemble.physics.terms import Confinement, Proteins, Term, Tethers
from ensemble.physics.theory import slope_variance
from ensemble.units import Scales, parse_unit


def build_system(
    parameters: Parameters, height_map: HeightMap | None = None, resolved_lattice: int | None = None
) -> System:
    """With a `resolved_lattice`, a is its spacing, and the modes beyond it are averaged."""
    spacing = resolved_spacing(parameters, resolved_lattice)
    scales = parameters.scales._replace(spacing=spacing * 1e-9)
    membrane = _membrane(parameters, scales, resolved_lattice or parameters.lattice)
    if membrane and membrane.lattice < parameters.lattice:
        whole = _membrane(parameters, parameters.scales, parameters.lattice)
        assert whole
        averaged = float(slope_variance(whole)[0] - slope_variance(membrane)[0])
        membrane = replace(membrane, averaged_slopes=averaged)
    sheet = Sheet(height_map.in_lattice_units(spacing) if height_map else None, membrane)
    diffusion = parameters.particles.get("diffusion", 0.0) * lattice_factor("diffusion", scales)
    return System(sheet, parameters.count, diffusion)


def resolved_spacing(parameters: Parameters, resolved_lattice: int | None) -> float:
    """In nm."""
    return parameters.spacing * (parameters.lattice / (resolved_lattice or parameters.lattice))


def lattice_factor(name: str, scales: Scales) -> float:
    """What turns a parameter from the unit of the result into a, kT and s."""
    unit = parse_unit(PARAMETERS[name].key.unit)
    metres, _, joules, _ = unit.dimension
    return unit.in_si(scales) / (scales.spacing**metres * (scales.energy**joules if joules else 1))


def _membrane(parameters: Parameters, scales: Scales, lattice: int) -> Membrane | None:
    def reduced(name: str) -> float:
        return float(values[name]) * lattice_factor(name, scales)  # type: ignore[arg-type]

    if not (membrane := parameters.membrane):
        return None
    values, terms = parameters.flat(), list[Term]()
    if membrane["confinement"]:
        terms.append(Confinement(reduced("confinement")))
    if positions := _tether_positions(parameters):
        terms.append(Tethers(positions, reduced("tether_stiffness"), reduced("tether_radius")))
    if "radius" in parameters.particles:
        shape = reduced("radius"), reduced("spontaneous_curvature"), reduced("rigidity")
        terms.append(Proteins(*shape, bool(parameters.particles["back_reaction"])))
    return Membrane(
        lattice,
        reduced("kappa"),
        reduced("tension"),
        reduced("viscosity"),
        bool(membrane["frozen"]),
        tuple(terms),
        wall_distance=reduced("wall_distance") if "wall_distance" in membrane else None,
        inner_viscosity=reduced("inner_viscosity") if "inner_viscosity" in membrane else None,
    )


def _tether_positions(parameters: Parameters) -> tuple[tuple[float, float], ...]:
    """A result does not state the positions that were listed, so its analysis has none."""
    tethers, lattice, spacing = parameters.tethers or {}, parameters.lattice, parameters.spacing
    if "spacing" in tethers:
        count = round(lattice * spacing / tethers["spacing"])
        line = [lattice * index / count for index in range(count)]
        return tuple((x, y) for y in line for x in line)
    return tuple((x / spacing, y / spacing) for x, y in tethers.get("positions", ()))
