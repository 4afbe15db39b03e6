"""Whether the table of a spectrum suits the patch on which it is used."""

from collections.abc import Iterator

import numpy as np

from ensemble.errors import EnsembleError
from ensemble.formats.spectra import CONVENTION, FUNCTION
from ensemble.geometry.sheet import SheetGeometry
from ensemble.physics.spectrum import SpectrumTable
from ensemble.physics.system import Membrane
from ensemble.physics.theory import modes, slope_variance
from ensemble.units import NM_PER_UM

ROUNDING = 1e-3  # of the k in a table's first and last row
POSSIBLE_SLOPES = 1e-5, 10  # rms; nm⁴ that are taken for µm⁴ move it by 10⁶
POSSIBLE_TIMES = 1e-15, 1e7  # s, of the fastest wave
WATER = 1.0  # mPa s, the default viscosity


def check_table(sheet: SheetGeometry, membrane: Membrane) -> Iterator[tuple[str, str]]:
    """Raise EnsembleError for a mistake, and yield each doubt with its key."""
    table, given = sheet.spectrum_table, sheet.parameters
    assert table
    _require_covered(table, membrane.lattice, sheet.side)
    if not POSSIBLE_SLOPES[0] < (slope := np.sqrt(slope_variance(membrane)[0])) < POSSIBLE_SLOPES[1]:
        units = (
            "the function takes k in 1/um and returns um^4" if table.source == FUNCTION else "check its units"
        )
        raise EnsembleError(
            f"membrane.spectrum: it makes an rms slope of {slope:.2g}, which no membrane has; {units}, and "
            f"{CONVENTION}"
        )
    if (
        table.has_times
        and not POSSIBLE_TIMES[0] < (time := 1 / membrane.rate(modes(membrane).k2).max()) < POSSIBLE_TIMES[1]
    ):
        raise EnsembleError(
            f"membrane.spectrum: its fastest wave relaxes in {time:.2g} s, as that of no membrane does; "
            "check the unit. For waves that stand still, write frozen = true"
        )
    for key in "viscosity", "inner_viscosity", "wall_distance":
        if table.has_times and given.get(key) not in (None, WATER if key == "viscosity" else None):
            yield f"membrane.{key}", "it has no effect, as the spectrum has relaxation times of its own"


def _require_covered(table: SpectrumTable, lattice: int, side: float) -> None:
    """The shortest wave lies in the corner of the lattice's modes. Nothing is extrapolated."""
    (low, high), longest = table.reach, 2 * np.pi / side
    shortest = np.sqrt(2) * longest * (lattice // 2)
    remedies = []
    if longest < low * (1 - ROUNDING):
        remedies.append(f"a patch of at most {2 * np.pi / low:.4g} um")
    if shortest > high * (1 + ROUNDING):
        remedies.append(f"a cutoff or spacing of at least {NM_PER_UM * np.sqrt(2) * np.pi / high:.4g} nm")
    if remedies:
        has_all_times = not table.has_times or table.reach == (table.k[0], table.k[-1])
        subject = "the table covers" if has_all_times else "its relaxation times cover"
        if table.source == FUNCTION:
            subject = "the function is positive and finite only for"
        raise EnsembleError(
            f"membrane.spectrum: {subject} k from {low:.4g} to {high:.4g} /um, but the membrane has "
            f"waves from {longest:.4g} to {shortest:.4g} /um; check the unit of k, extend it, or take "
            + " and ".join(remedies)
        )
