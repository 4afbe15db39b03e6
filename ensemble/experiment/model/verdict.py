"""The test of a fitted model on what was not fitted.

Each finding compares the user's tracks with the simulated ones, in a way that has its mean and its scatter
from the simulation. What the fitted statistics already explain is taken out first. A finding must be both
beyond chance and large enough to matter.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from ensemble.arrays import Array
from ensemble.experiment.film import LAGS
from ensemble.experiment.model.fit import Fit, mixed_covariance
from ensemble.experiment.model.statistics import Tracks, dot
from ensemble.wording import with_digits

FALSE_ALARMS = 5e-4  # of each finding
FEWEST_TRACKS = 20  # that a statistic needs
REACHES = 2, 4, 8, 16  # steps, over which each track's own MSD is compared
BINS = 16  # of the steps' lengths
# Differences that do not matter: of the MSD, of a share of the steps or tracks, and of the other statistics.
MSD_TOLERANCE, SHARE_TOLERANCE, TOLERANCE = 0.01, 0.004, 0.02
PLAIN_TO_SEE = 4.0  # standard errors, from which a point of the plot is off
MISSING_STEPS = 10  # that the model has beyond the user's longest, from which they have been cut off
_BENT = (
    "the MSD bends down from the model's, as under confinement or anomalous diffusion, or on a smaller shape",
    "the MSD bends up from the model's, as under drift or directed motion, or on a larger shape",
)


class Verdict(NamedTuple):
    faults: list[str]
    tested: list[str]  # and found to agree
    curves: dict[str, Array]  # the user's and the model's, for the plot


class _Comparison:
    """This compares ratios Σ numerator / Σ denominator over the tracks, given both as [track, column]."""

    def __init__(self, fit: Fit, fitted: Array, sums: list[tuple[Array, Array]]) -> None:
        """`sums` are the user's, and then each population's. `fitted` are the user's fitted statistics."""
        statistics, shares, populations = (
            fit.target.microscope.statistics,
            fit.mixture.shares,
            fit.populations,
        )
        counts, size = statistics.counts, fitted.shape[1]

        def expected(values: list[Array]) -> Array:
            return np.einsum(
                "ck,kcf->cf",
                counts[:, None] * shares,
                [each.classes.means(own) for each, own in zip(populations, values, strict=True)],
            )

        (numerators, denominators), *simulated = sums
        total, self.tracks = denominators.sum(axis=0), np.count_nonzero(denominators, axis=0)
        self.own = numerators.sum(axis=0) / total
        self.model = np.divide(*(expected([each[part] for each in simulated]).sum(axis=0) for part in (0, 1)))
        self.is_tested = (self.tracks >= min(FEWEST_TRACKS, len(fitted))) & np.isfinite(self.own - self.model)
        level, total = np.where(self.is_tested, self.model, 0), np.where(self.is_tested, total, np.inf)
        values = [
            np.hstack([each.statistics, (above - level * below) / total])
            for each, (above, below) in zip(populations, simulated, strict=True)
        ]
        covariance = counts[:, None, None] ** 2 * mixed_covariance(shares, counts, populations, values)
        own, mixed = covariance[:, size:, size:].sum(axis=0), covariance[:, size:, :size]
        self.plain_error = np.sqrt(np.diag(own))
        gain = mixed @ fit.target.whitening.mT @ fit.target.whitening / counts[:, None, None] ** 2
        unfitted = np.array(
            [fitted[statistics.classes == each].sum(axis=0, dtype=float) for each in range(len(counts))]
        ) - expected([each.statistics for each in populations])
        self.excess = np.where(self.is_tested, self.own - self.model, 0) - np.einsum(
            "ctf,cf->t", gain, unfitted
        )
        self.covariance = own + (
            gain @ covariance[:, :size, :size] @ gain.mT - gain @ mixed.mT - mixed @ gain.mT
        ).sum(axis=0)

    def scores(self, tolerance: Array | float) -> Array:
        """Return each excess over the most that chance and the tolerance allow.

        It is 0 where nothing is tested.
        """
        chance = -ndtri(FALSE_ALARMS / 2 / len(self.excess)) * (
            1 + 4 / np.sqrt(np.maximum(self.tracks, 1))
        )  # for skew
        return np.where(
            self.is_tested,
            self.excess / np.hypot(chance * np.sqrt(abs(np.diag(self.covariance))), tolerance),
            0,
        )

    def is_off_the_plot(self, tolerance: Array | float) -> Array:
        reach = PLAIN_TO_SEE * (1 + 4 / np.sqrt(np.maximum(self.tracks, 1))) * self.plain_error
        return self.is_tested & (abs(self.own - self.model) > np.hypot(reach, tolerance))


class Judge:
    def __init__(self, fit: Fit, fitted: Array, lags: Array) -> None:
        """`fitted` are the user's fitted statistics, and `lags` those of the plot, in frames."""
        self._fit, self._fitted, self._lags = fit, fitted, np.clip(np.rint(lags), 1, LAGS).astype(int)
        self._microscope = fit.target.microscope
        self._films = [self._microscope.tracks, *(each.tracks for each in fit.populations)]
        floor = self._microscope.statistics.floor
        # With each track scaled to steps of 1, slow and fast molecules count alike.
        self._scaled = [
            each.moves * each.weights / np.sqrt(each.moments()[0] + floor).repeat(each.lengths)
            for each in self._films
        ]
        self._faults: list[str] = []
        self._tested: list[str] = []

    def verdict(self) -> Verdict:
        with np.errstate(all="ignore"):
            self._spread()
            self._anisotropy()
            if self._microscope.is_registered:
                self._drift()
            curves = self._msd() | self._steps()
        return Verdict(self._faults, self._tested, curves)

    def _compared(self, sums: Iterator[tuple[Array, Array]]) -> _Comparison:
        return _Comparison(self._fit, self._fitted, list(sums))

    def _record(self, subject: str, is_tested: bool, fault: str | None) -> None:
        if fault:
            self._faults.append(fault)
        elif is_tested:
            self._tested.append(subject)

    def _steps(self) -> dict[str, Array]:
        """Compare the steps' lengths over all tracks, and how they vary and follow each other within one."""
        lengths = abs(self._films[0].moves)
        edges = np.geomspace(np.quantile(lengths[lengths > 0], 0.005), lengths.max() * (1 + 1e-9), BINS + 1)

        def histogram(tracks: Tracks) -> tuple[Array, Array]:
            cells = np.repeat(np.arange(len(tracks)) * (BINS + 2), tracks.lengths) + np.searchsorted(
                edges, abs(tracks.moves)
            )
            counts = np.bincount(cells, minlength=len(tracks) * (BINS + 2)).reshape(len(tracks), -1)
            return counts, np.broadcast_to(tracks.lengths[:, None], counts.shape)

        def within(tracks: Tracks, scaled: Array) -> tuple[Array, Array]:
            sizes = np.sqrt(dot(scaled, scaled))
            is_long, uneven = tracks.lengths > 3, tracks.lengths - tracks.total(sizes)
            apart = tracks.total(sizes * np.roll(sizes, -3) * (tracks.steps_left > 3)) / np.maximum(
                tracks.lengths - 3, 1
            )
            alike = tracks.with_next(sizes, sizes) - apart * (
                tracks.lengths - 1
            )  # neighbours, beyond steps 3 apart
            return np.column_stack([uneven, alike * is_long]), np.column_stack(
                [tracks.lengths - 1, (tracks.lengths - 1) * is_long]
            )

        pooled, own = (
            self._compared(map(histogram, self._films)),
            self._compared(map(within, self._films, self._scaled)),
        )
        uneven, alike = own.scores(TOLERANCE / 5)
        few = SHARE_TOLERANCE + 3 / len(lengths)
        fault = None
        if (missing := pooled.model[-1] * len(lengths)) > MISSING_STEPS and pooled.model[
            -1
        ] > SHARE_TOLERANCE / 2:
            fault = (
                f"the steps' distribution ends at {with_digits(edges[-1], 2)} um, where the model has "
                f"{missing:.0f} longer "
                "steps, as under confinement or with a search radius; if the tracker had one, give it"
            )
        elif max(uneven, alike) > 1:
            fault = (
                "the steps' distribution changes within tracks, as when molecules switch between "
                "states, are wrongly linked or move on another shape"
            )
        elif (
            min(uneven, alike) < -1 or abs(pooled.scores(few)).max() > 1 or pooled.is_off_the_plot(few).any()
        ):
            fault = (
                "the steps' distribution is not the model's, as with another shape or depth, or noise "
                "that varies"
            )
        self._record("the steps' distribution", bool(pooled.is_tested.any()), fault)
        per_decade = 1 / np.log10(edges[1] / edges[0])
        return {
            "step": np.sqrt(edges[1:] * edges[:-1]),
            "step_density": per_decade * pooled.own[1:-1],
            "step_density_error": per_decade * pooled.plain_error[1:-1],
            "model_step_density": per_decade * pooled.model[1:-1],
        }

    def _msds(self) -> tuple[_Comparison, _Comparison]:
        """Compare each track's MSD in units of its own steps, and the plot's MSD over all tracks."""
        relative = map(partial(_summed_squares, reaches=REACHES), self._films, self._scaled)
        return self._compared(relative), self._compared(map(self._by_lag, self._films))

    def _msd(self) -> dict[str, Array]:
        own, pooled = self._msds()
        own_doubt, pooled_doubt = MSD_TOLERANCE * own.model, MSD_TOLERANCE * pooled.model
        if other := self._with_the_slowest_faster():
            other_own, other_pooled = other._msds()
            own_doubt = np.hypot(own_doubt, other_own.excess - own.excess)
            pooled_doubt = np.hypot(pooled_doubt, other_pooled.model - pooled.model)
        scores, is_off = own.scores(own_doubt), pooled.is_off_the_plot(pooled_doubt)
        signs = np.r_[scores[abs(scores) > 1], (pooled.own - pooled.model)[is_off]]
        self._record("the MSD", bool(own.is_tested[1]), _BENT[bool(signs[0] > 0)] if len(signs) else None)
        return {"model_msd": pooled.model, "model_msd_scatter": pooled.plain_error}

    def _with_the_slowest_faster(self) -> "Judge | None":
        """Take as large a D for it as the fit allows, if noise hides it.

        Longer lags tell that D far better.
        """
        fit, slowest = self._fit, self._fit.populations[0]
        if slowest.D_dt > slowest.noise:
            return None
        speed, table = fit.mixture.speeds[0], fit.target.table
        error = np.exp(speed) * np.sqrt(fit.target.parameter_covariance(fit.mixture)[0, 0])
        excess = PLAIN_TO_SEE * error + abs(float(table.value(speed)) - slowest.D_dt)
        populations = [slowest.faster(excess, self._microscope.statistics), *fit.populations[1:]]
        return Judge(fit._replace(populations=populations), self._fitted, self._lags)

    def _by_lag(self, tracks: Tracks) -> tuple[Array, Array]:
        """Sum each track's squared displacements and count them, at the plot's lags."""
        if (tracks.durations == 1).all():
            return _summed_squares(tracks, tracks.moves, self._lags)
        positions, times = (np.r_[0, np.cumsum(each)] for each in (tracks.moves, tracks.durations))
        first_cells, sums = (
            np.repeat(np.arange(len(tracks)) * (LAGS + 2), tracks.lengths),
            np.zeros((2, len(tracks) * (LAGS + 2))),
        )
        for apart in range(1, min(LAGS, tracks.lengths.max()) + 1):
            at = np.flatnonzero(tracks.steps_left >= apart)
            moves, lags = (
                positions[at + apart] - positions[at],
                np.clip(np.rint(times[at + apart] - times[at]), 1, LAGS + 1),
            )
            sums += [
                np.bincount(first_cells[at] + lags.astype(int), each, sums.shape[1])
                for each in (dot(moves, moves), None)
            ]
        squares, counts = sums.reshape(2, len(tracks), -1)[..., self._lags]
        return squares, counts

    def _spread(self) -> None:
        """Compare how the tracks' mean squares are spread.

        The populations were fitted to this, but may not suffice.
        """
        target, mixture, statistics = self._fit.target, self._fit.mixture, self._microscope.statistics
        weights, bumps = statistics.counts / statistics.counts.sum(), statistics.bumps
        excess = (
            weights
            @ (target.means - (target.table.means(*mixture[:2]) @ mixture.shares[..., None])[..., 0])[
                :, bumps
            ]
        )
        covariance = np.tensordot(weights**2, target.covariance[:, bumps, bumps], 1)
        covariance += np.eye(len(excess)) * ((SHARE_TOLERANCE / 2) ** 2 + (2 / statistics.counts.sum()) ** 2)
        is_off = chdtrc(len(excess), excess @ np.linalg.solve(covariance, excess)) < FALSE_ALARMS
        fault = "the spread between tracks is not the model's, as with more populations or another shape"
        self._record(
            "the spread between tracks", statistics.counts.sum() >= FEWEST_TRACKS, fault if is_off else None
        )

    def _drift(self) -> None:
        """Compare the mean step. Seen from above, molecules on one part of a curved membrane do drift."""

        def sums(tracks: Tracks, scaled: Array) -> tuple[Array, Array]:
            return tracks.total(scaled).view(float).reshape(-1, 2), np.outer(tracks.lengths, [1, 1])

        found = self._compared(map(sums, self._films, self._scaled))
        fault = "the drift is not that of the shape at the tracks' places, as when the stage moves"
        self._record(
            "the drift",
            bool(found.is_tested.any()),
            fault if abs(found.scores(TOLERANCE)).max() > 1 else None,
        )

    def _anisotropy(self) -> None:
        """Compare how far steps keep to one axis: within each track, and over all.

        Tracks that are not registered may lie in any direction, or come from cells that do. So over all of
        them, only more anisotropy than the model's is a fault.
        """

        def sums(tracks: Tracks, scaled: Array) -> tuple[Array, Array]:
            axes = scaled**2  # the same for opposite directions
            axes = axes / np.sqrt(abs(axes) + 1e-30)
            whole, pairs = tracks.total(axes), tracks.lengths - 1
            aligned = (dot(whole, whole) - tracks.total(dot(axes, axes))) / tracks.lengths
            return np.column_stack([aligned, whole.real, whole.imag]), np.column_stack(
                [pairs, tracks.lengths, tracks.lengths]
            )

        found = self._compared(map(sums, self._films, self._scaled))
        within, *overall = found.scores(np.array([TOLERANCE / 2, TOLERANCE, TOLERANCE]))
        surplus = np.hypot(*found.own[1:]) - np.hypot(*found.model[1:])
        is_more = surplus > np.hypot(PLAIN_TO_SEE * found.plain_error[1:].max(), TOLERANCE)
        fault = None
        if within > 1 or is_more:
            fault = (
                "the anisotropy is more than the model's: steps keep to one axis, as on a tube, on "
                "folds or on a slope"
            )
        elif within < -1:
            fault = (
                "the anisotropy is less than the model's: steps keep less to one axis than on this "
                "shape and at this depth"
            )
        elif self._microscope.is_registered and np.abs(overall).max() > 1:
            fault = (
                "the anisotropy is not that of the shape at the tracks' places; check that they are "
                "aligned with it"
            )
        self._record("the anisotropy", bool(found.is_tested.any()), fault)


def _summed_squares(tracks: Tracks, moves: Array, reaches: Sequence[int] | Array) -> tuple[Array, Array]:
    """Sum each track's squared displacements over so many steps, and count them, as [track, reach]."""
    x, y = (np.r_[0, np.cumsum(axis), np.zeros(max(reaches))] for axis in (moves.real, moves.imag))
    squares = np.zeros((len(reaches), len(tracks)))
    for row, reach in zip(squares, reaches, strict=True):
        if reach <= tracks.lengths.max():
            dx, dy = (axis[reach : reach + len(moves)] - axis[: len(moves)] for axis in (x, y))
            row[:] = tracks.total((dx * dx + dy * dy) * (tracks.steps_left >= reach))
    return squares.T, np.maximum(tracks.lengths[:, None] + 1 - np.asarray(reaches), 0)
