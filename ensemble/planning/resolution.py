"""Which modes of a `patch` are simulated. The shorter ones are averaged."""

from ensemble import limits
from ensemble.description.bias import averaging_bias
from ensemble.description.parameters import Parameters
from ensemble.description.surface import HeightMap
from ensemble.errors import EnsembleError

TOLERATED = 1e-4  # of D_proj/D; a seventh of the automatic step's bias
# Odd, so that no mode is left out, and just short of whole vectors. The least still holds most of the height.
LATTICES = 15, 31, 47, 63, 95, 127, 191, 255, 383, 511, 767, 1023, 1535, 2047, 3071, 4095


def resolved_lattice(
    parameters: Parameters, height_map: HeightMap | None, interpolation: str, tolerated: float
) -> int | None:
    """The smallest at which averaging costs no more than is tolerated. None without a `patch`."""
    if not parameters.membrane or "patch" not in parameters.membrane:
        return None
    needs_all = {
        "a frozen membrane has no fast waves": parameters.membrane["frozen"],
        "tethers hold the short waves too": parameters.tethers,
        "a protein couples to the short waves": "radius" in parameters.particles,
        "bilinear interpolation belongs to the whole lattice": interpolation == "bilinear",
    }
    if not (reason := next((reason for reason, applies in needs_all.items() if applies), None)):
        reason = "at this precision the particles outrun even the short waves"
        for lattice in LATTICES:
            if lattice < parameters.lattice and (
                not parameters.count or averaging_bias(parameters, height_map, lattice) <= tolerated
            ):
                return lattice
    if parameters.lattice > limits.LATTICE:
        raise EnsembleError(
            f"membrane.patch: {reason}, so they cannot be averaged, and a lattice of {parameters.lattice} is "
            f"over the limit of {limits.LATTICE}; take a smaller patch or a longer cutoff"
        )
    return parameters.lattice
