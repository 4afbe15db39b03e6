"""The geometry of a sheet z = h(x, y): thermal waves, a fixed height map, or the one on the other.

Its physics is in lattice units: lengths in a, energies in kT and times in s. Here, a is the spacing of the
modes that are simulated or, without a membrane, the width of the map's pixel.

A large patch simulates only its long waves, on a `resolved_lattice`. The shorter ones are *averaged*: they
enter through their mean squared slope. On a map, all of them may be.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ensemble import limits
from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.formats.result import DIGEST_DIGITS, DRIFTS, TRACKED, Meaning, Variable, grid_axes
from ensemble.geometry.height_map import MAP_DIMS, SNAPSHOT_DIMS, HeightMap, map_of_result, map_of_study
from ensemble.geometry.sheet_theory import SheetTheory
from ensemble.geometry.waves import MayHaveWaves
from ensemble.numerics import timestep
from ensemble.numerics.scheme import NO_WAVES, Scheme, StepRequest
from ensemble.physics.spectrum import Helfrich, Tabulated
from ensemble.physics.system import Membrane, Sheet, System
from ensemble.physics.terms import Confinement, Proteins, Term, Tethers
from ensemble.physics.theory import height_variance, modes, slope_variance
from ensemble.stepper.base import Layout, Stepper
from ensemble.stepper.sheet import costs
from ensemble.stepper.sheet.base import SheetStepper, state_layout
from ensemble.stepper.sheet.fields import WIDEST_SPLINE
from ensemble.stepper.sheet.ground import narrowest_spline
from ensemble.stepper.sheet.reference import NumpyStepper
from ensemble.units import NM_PER_UM, Scales, parse_unit, scales_of

if TYPE_CHECKING:
    import xarray as xr

AVERAGING_BIAS = 1e-4  # that averaging may add to D_proj/D; a seventh of the automatic step's bias
# Averaging every mode allows far longer steps, so it may take all the bias that the step leaves.
BIAS_WITHOUT_WAVES = timestep.TOLERATED_BIAS - timestep.AIMED_BIAS
# The resolved lattices to try. Each is odd, so it has no Nyquist mode, and one short of a multiple of the 16
# SIMD lanes. Even the smallest holds most of the height.
LATTICES = 15, 31, 47, 63, 95, 127, 191, 255, 383, 511, 767, 1023, 1535, 2047, 3071, 4095
MAP_SECONDS = 1.2  # to read a map, and to solve it for the prediction
_OF_EVERY_MEMBRANE, _OF_HELFRICHS = {"temperature", "viscosity"}, {"tension", "confinement"}


@dataclass(frozen=True, eq=False)
class SheetGeometry(MayHaveWaves):
    height_map: HeightMap | None = None
    has_lost_map: bool = False  # the result had a map, but the user has cropped or dropped it

    SECTIONS = "membrane", "surface"
    KEYS = (
        *("tethers", "save", "save_height_every", "particles.radius"),
        *("numerics.integrator", "numerics.interpolation", "numerics.walk"),
    )
    NAMED_BY = "lattice", "spacing", "is_frozen", "is_bilinear"
    LABELS: ClassVar = {
        "surface_id": Meaning("1", "digest of the map"),
        "is_mirrored": Meaning("1", 'whether the boundary of the map is "mirror"'),
        "map_roughness": Meaning("um", "standard deviation of the heights of the map"),
    }

    @property
    def has_tethers(self) -> bool:
        return "tether_stiffness" in self.parameters

    @property
    def couples_particles(self) -> bool:
        return self.has_membrane

    @property
    def long_time(self) -> SheetTheory:
        return SheetTheory(self)

    @property
    def floor(self) -> float | None:
        return float(self.height_map.heights.min()) / NM_PER_UM if self.height_map else None

    # Its physics. A `resolved_lattice` is the one that is simulated; None stands for all the modes.

    def system(self, resolved_lattice: int | None = None) -> System:
        if resolved_lattice not in self._systems:
            spacing = self.spacing(resolved_lattice)
            surface = self.height_map.in_lattice_units(spacing) if self.height_map else None
            diffusion = self.parameters.get("diffusion", 0.0) * self.to_lattice_units(
                "diffusion", resolved_lattice
            )
            sheet = Sheet(surface, self.membrane(resolved_lattice), self._averaged_slopes(resolved_lattice))
            self._systems[resolved_lattice] = System(sheet, self.count, diffusion)
        return self._systems[resolved_lattice]

    @cached_property
    def _systems(self) -> dict[int | None, System]:
        return {}

    def membrane(self, resolved_lattice: int | None = None) -> Membrane | None:
        """Return the modes that are simulated."""
        return self._modes(resolved_lattice) if self.has_membrane and resolved_lattice != NO_WAVES else None

    def _averaged_slopes(self, resolved_lattice: int | None) -> float:
        if resolved_lattice in (None, self.parameters.get("lattice")):
            return 0.0
        resolved = self.membrane(resolved_lattice)
        return float(slope_variance(self._modes(None))[0] - (slope_variance(resolved)[0] if resolved else 0))

    def _modes(self, resolved_lattice: int | None) -> Membrane:
        def in_lattice_units(name: str) -> float:
            return float(given[name]) * self.to_lattice_units(name, resolved_lattice)

        given, terms, table = self.parameters, list[Term](), self.spectrum_table
        if lacking := sorted((_OF_EVERY_MEMBRANE | (set() if table else _OF_HELFRICHS)) - given.keys()):
            raise EnsembleError(f"the dataset has no {lacking[0]!r}; keep it in the subset")
        if given.get("confinement"):
            terms.append(Confinement(in_lattice_units("confinement")))
        if positions := self._tether_positions():
            terms.append(
                Tethers(positions, in_lattice_units("tether_stiffness"), in_lattice_units("tether_radius"))
            )
        if "radius" in given:
            shape = (
                in_lattice_units("radius"),
                in_lattice_units("spontaneous_curvature"),
                in_lattice_units("rigidity"),
            )
            terms.append(Proteins(*shape, bool(given["back_reaction"])))
        return Membrane(
            resolved_lattice or int(given["lattice"]),
            Tabulated(table, self.spacing(resolved_lattice) / NM_PER_UM)
            if table
            else Helfrich(in_lattice_units("kappa"), in_lattice_units("tension")),
            in_lattice_units("viscosity"),
            bool(given["is_frozen"]),
            tuple(terms),
            wall_distance=in_lattice_units("wall_distance") if "wall_distance" in given else None,
            inner_viscosity=in_lattice_units("inner_viscosity") if "inner_viscosity" in given else None,
        )

    def _tether_positions(self) -> tuple[tuple[float, float], ...]:
        """Return them in lattice units. A result does not state listed ones, so its analysis has none."""
        lattice, spacing = int(self.parameters["lattice"]), self.parameters["spacing"]
        if "tether_spacing" in self.parameters:
            count = round(lattice * spacing / self.parameters["tether_spacing"])
            line = [lattice * index / count for index in range(count)]
            return tuple((x, y) for y in line for x in line)
        return tuple((x / spacing, y / spacing) for x, y in self.parameters.get("tether_positions", ()))

    def spacing(self, resolved_lattice: int | None = None) -> float:
        """Return a in nm."""
        lattice, spacing = self.identity["lattice"], self.identity["spacing"]
        return spacing * (lattice / resolved_lattice) if resolved_lattice else spacing

    @property
    def side(self) -> float:
        """Return L in µm."""
        return self.identity["lattice"] * self.spacing() / NM_PER_UM

    def rms_height(self, membrane: Membrane) -> float:
        """Return that of all its modes, in nm."""
        return height_variance(membrane) ** 0.5 * self.spacing()

    def to_lattice_units(self, name: str, resolved_lattice: int | None = None) -> float:
        """Return the factor that turns a parameter from its unit in a result into lattice units."""
        unit = parse_unit(self.units[name])
        scales = self.scales._replace(spacing=self.spacing(resolved_lattice) * 1e-9)
        length_power, _, energy_power, _ = unit.dimension
        energy = scales.energy**energy_power if energy_power else 1
        return unit.in_si(scales) / (scales.spacing**length_power * energy)

    # Its state and its step.

    def state_layout(self, scheme: Scheme, particles: int) -> Layout:
        return state_layout(self.system(scheme.resolved_lattice).sheet.lattice, particles, scheme.sums_kicks)

    def stepper(self, scheme: Scheme, particles: int) -> SheetStepper:
        if scheme.backend == "numpy":
            return NumpyStepper(self._with(particles, scheme), scheme)
        from ensemble.stepper.sheet.compiled.stepper import NumbaStepper  # only workers need Numba

        return NumbaStepper(self._with(particles, scheme), scheme)

    def _with(self, particles: int, scheme: Scheme) -> System:
        return replace(self.system(scheme.resolved_lattice), particles=particles)

    def tracks(self, stepper: Stepper, frames: Array, names: Sequence[str]) -> dict[str, Array]:
        assert isinstance(stepper, SheetStepper)
        unit, observed = self.spacing(stepper.scheme.resolved_lattice) / NM_PER_UM, stepper.by_name(frames)
        factors = {"um": unit, "um^2": unit * unit}
        found = {name: observed[name] * factors[TRACKED[name].unit] for name in names if name in observed}
        # The stepper measures z from the map's mean.
        found["z"] += self.height_map.mean_height / NM_PER_UM if self.height_map else 0.0
        if "drift_x" in names:  # which is an inverse length
            found |= {name: drift / unit for name, drift in zip(DRIFTS, stepper.drift(frames), strict=True)}
        return found

    def heights(self, scheme: Scheme, snapshots: Array) -> Array:
        return snapshots * (self.spacing(scheme.resolved_lattice) / NM_PER_UM)

    def first_scheme(
        self, numerics: Mapping[str, Any], tolerated_bias: float, snapshots: bool = False
    ) -> Scheme:
        is_spectral = numerics["interpolation"] == "spectral"
        # Without a map, the waves are all there is to simulate. Euler's update is there to show its effect.
        needs_waves = snapshots or not self.height_map or numerics["integrator"] == "euler"
        lattice = self._lattice_to_resolve(numerics["interpolation"], tolerated_bias, needs_waves)
        surface = self.system(lattice).sheet.surface
        return Scheme(
            0.0,
            integrator=numerics["integrator"],
            interpolation=numerics["interpolation"],
            backend=numerics["backend"],
            sums_kicks=True,
            tiles_map=True,
            resolved_lattice=lattice,
            spline_width=narrowest_spline(surface) if surface and is_spectral else WIDEST_SPLINE,
            transforms_sooner=is_spectral,
        )

    def _lattice_to_resolve(self, interpolation: str, tolerated_bias: float, needs_waves: bool) -> int | None:
        """Return the smallest lattice beyond which the modes of a `patch` may be averaged, if it has one."""
        if "patch" not in self.parameters:
            return None
        whole, reason = self.parameters["lattice"], self._why_not_averaged(interpolation)
        choices = {} if needs_waves else {NO_WAVES: BIAS_WITHOUT_WAVES}
        choices |= dict.fromkeys(LATTICES, AVERAGING_BIAS)
        if not reason:
            for lattice, allowed in choices.items():
                if lattice < whole and self.long_time.averaging_bias(lattice) <= min(allowed, tolerated_bias):
                    return lattice
        if whole > limits.LATTICE:
            raise EnsembleError(
                f"membrane.patch: {reason or 'at this precision the particles outrun even the short waves'}, "
                f"so they cannot be averaged, and a lattice of {whole} is over the limit of "
                f"{limits.LATTICE}; take a smaller patch or a longer cutoff"
            )
        return whole

    def _why_not_averaged(self, interpolation: str) -> str | None:
        if self.parameters["is_frozen"]:
            return "a frozen membrane has no fast waves"
        if self.has_tethers:
            return "tethers hold the short waves too"
        if "radius" in self.parameters:
            return "a protein couples to the short waves"
        return "bilinear interpolation belongs to the whole lattice" if interpolation == "bilinear" else None

    def with_step(self, scheme: Scheme, request: StepRequest) -> Scheme:
        return timestep.with_step(self.system(scheme.resolved_lattice), scheme, request)

    def step_doubt(self, scheme: Scheme) -> str | None:
        return timestep.step_doubt(self.system(scheme.resolved_lattice), scheme)

    def step_seconds(self, scheme: Scheme, particles: int) -> float:
        return costs.step_seconds(self._with(particles, scheme), scheme)

    def stepper_bytes(self, scheme: Scheme, particles: int) -> int:
        return costs.stepper_bytes(self._with(particles, scheme))

    @property
    def reading_seconds(self) -> float:
        return MAP_SECONDS if self.height_map else 0.0

    # How a study and a result name it.

    @classmethod
    def from_study(cls, study: Mapping[str, Any], units: Mapping[str, str]) -> Self:
        sheet = super().from_study(study, units)
        return replace(sheet, height_map=map_of_study(study["surface"])) if "surface" in study else sheet

    @classmethod
    def from_result(
        cls, labels: Mapping[str, Any], units: Mapping[str, str], dataset: "xr.Dataset", row: int
    ) -> Self:
        sheet = super().from_result(labels, units, dataset, row)
        if sheet.has_membrane and "surface_id" not in labels:
            return sheet
        height_map = map_of_result(dataset, row)
        return replace(sheet, height_map=height_map, has_lost_map=height_map is None)

    @property
    def scales(self) -> Scales:
        if "lattice" not in self.identity:  # the sweep has yet to give the membrane its parameters
            return super().scales
        lattice, spacing = int(self.identity["lattice"]), self.identity["spacing"]
        return scales_of(lattice, spacing, self.parameters.get("temperature", nan))

    @cached_property
    def identity(self) -> Mapping[str, Any]:
        """Add the map's digest.

        A map without a membrane is stored as a frozen lattice with a site for each column, and the random
        streams depend on that.
        """
        if not self.height_map:
            return self.parameters
        columns, pixel = self.height_map.heights.shape[1], self.height_map.pixel_x
        alone = {"lattice": columns, "spacing": pixel, "is_frozen": True}
        return {**alone, **self.parameters, "surface": self.height_map.digest}

    def labels(self) -> dict[str, float]:
        if not self.height_map:
            return {}
        return {
            "surface_id": int(self.height_map.digest[:DIGEST_DIGITS], 16),
            "is_mirrored": self.height_map.mirror,
            "map_roughness": self.height_map.roughness,
        }

    def variables(self) -> dict[str, Variable]:
        if not self.height_map:
            return super().variables()
        return super().variables() | self.height_map.variables(
            MAP_DIMS if self.has_membrane else SNAPSHOT_DIMS
        )

    def snapshot_axes(self, scheme: Scheme) -> dict[str, Variable]:
        sites, spacing = (
            self.system(scheme.resolved_lattice).sheet.lattice,
            self.spacing(scheme.resolved_lattice),
        )
        return grid_axes(SNAPSHOT_DIMS, (sites, sites), (spacing, spacing))

    @property
    def headline(self) -> Sequence[str]:
        return "kappa", "spectrum_id", "diffusion"

    def notices(self) -> list[str]:
        choice = self.height_map and self.height_map.choice
        return ([f"surface: channel {choice}"] if choice else []) + self.spectrum_notices()

    def spectrum_notices(self) -> list[str]:
        """Say what membrane a table makes, since a wrong convention or unit shows in that."""
        if not ((table := self.spectrum_table) and (membrane := self.membrane())):
            return []
        height, slope = self.rms_height(membrane), slope_variance(membrane)[0] ** 0.5
        text = f"rms height {height:.3g} nm and rms slope {slope:.3g} on a patch of {self.side:g} um"
        if not membrane.frozen:
            times = 1 / membrane.rate(modes(membrane).k2)
            origin = "" if table.has_times else ", from the viscosity"
            text += f"; waves relax in {times.min():.2g} to {times.max():.2g} s{origin}"
        return [f"{self.spectrum_name}: {text}"]
