"""The populations whose simulated tracks have the statistics of the user's, by generalised least squares.

A rough table gives the statistics of one population for any D and noise, and a mixture's follow from its
shares. The table only guides the search. A large simulation at the values found then corrects it there, and
gives the covariance by which the statistics are weighed. D is D × frame time here, and the noise is its
variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.special import chdtri, softmax

from ensemble.arrays import Array
from ensemble.errors import EnsembleError
from ensemble.experiment.model.microscope import MOTIONLESS, Microscope, Simulated
from ensemble.experiment.model.statistics import ByClass, Statistics

MOST_POPULATIONS = 3
FEWEST_TRACKS = 30  # in which a second population is looked for
INVENTED = 3e-4  # the chance that the test at one D of a further population passes by accident
CLEAR, HOPELESS = 5, 0.5  # times the gain that is needed; between them, the rough table cannot decide
RAREST, CLOSEST = 0.005, 1.4  # the least share of the tracks, and the least ratio of two populations' steps
NODE_SPACING, MOST_NODES, FASTEST = 0.5, 24, 5  # in ln D; and the top node over the fastest tracks' D_proj
# The steps of a simulation for each of the user's, their limits, and its modelled seconds.
TABLE_STEPS, TABLE_SECONDS = (1, 20_000, 40_000), 0.25
FINAL_STEPS, FINAL_SECONDS = (10, 60_000, 1_000_000), 5.0
SETTLED = 0.03  # in ln D, by which the last correction may move a population
SHARE_PRIOR = 1.0  # the spread of a class's share, which keeps it finite where the class cannot tell


class Table:
    """This holds the mean statistics of one population.

    Its axes, D and the noise, run as ln(value + offset).
    """

    def __init__(self, microscope: Microscope, noise: float) -> None:
        statistics, self._offset = microscope.statistics, microscope.statistics.low / 12
        self.bounds = self.place(0), self.place(FASTEST * statistics.high / 4)
        self.nodes = np.linspace(*self.bounds, min(MOST_NODES, 4 + int(np.ptp(self.bounds) / NODE_SPACING)))
        steps, means, sizes = _steps(microscope, TABLE_STEPS), [], []
        for D_dt in self.value(self.nodes):
            clean, jitter, _ = microscope.film(
                D_dt, np.sqrt(noise), steps, TABLE_SECONDS, fewest=60, stream=0
            )
            if not len(clean):  # so fast that the tracker loses them all
                break
            classes = ByClass(statistics.classes_of(clean), len(statistics.counts))
            means.append(
                classes.means(statistics.of(*clean.moments(jitter, np.sqrt(self.value(self.nodes)))))
            )
            sizes.append(classes.sizes)
        if len(means) < 4:
            raise EnsembleError(
                "depth: next to none of the shape's molecules leave such tracks within it; check it, "
                "and its unit"
            )
        self._means, self.sizes = np.array(means), np.median(sizes, axis=0)
        self.speeds = self.nodes[: len(means)]
        self._in_speed, self._in_noise = (
            CubicSpline(each, np.eye(len(each))) for each in (self.speeds, self.nodes)
        )

    def place(self, value: Array | float) -> Array:
        return np.log(value + self._offset)

    def value(self, place: Array) -> Array:
        return np.maximum(np.exp(place) - self._offset, 0)

    def means(self, speeds: Array, noises: Array) -> Array:
        """Return [class, statistic, population] at these places. One noise serves all."""
        weights = self._in_speed(speeds)[:, :, None] * self._in_noise(noises)[:, None]
        return np.moveaxis(np.tensordot(weights, self._means, 2), 0, -1)


def _steps(microscope: Microscope, rule: tuple[float, int, int]) -> float:
    return float(np.clip(rule[0] * len(microscope.tracks.moves), *rule[1:]))


class Mixture(NamedTuple):
    """Its speeds and noises are places in the table, with the slowest population first."""

    speeds: Array
    noises: Array  # one for all, or one for each
    shares: Array  # of the tracks, as [class, population]
    misfit: float  # χ²


class Population:
    """This is the large simulation of one population."""

    def __init__(self, D_dt: float, noise: float, filmed: Simulated, statistics: Statistics) -> None:
        self.D_dt, self.noise, self.filmed, self.tracks = (
            D_dt,
            noise,
            filmed,
            filmed.with_noise(np.sqrt(noise)),
        )
        self._statistics = statistics
        self.classes = ByClass(statistics.classes_of(self.tracks), len(statistics.counts))
        self.statistics = statistics.of(*self.tracks.moments())  # [track, statistic]

    def altered(self, steps: int, faster: float, noisier: float) -> "Population":
        """Return about so many of its steps, stretched to a somewhat other D, and with another noise."""
        clean, jitter, _ = self.filmed
        chosen = np.arange(0, len(clean), 1 + len(jitter) // steps)
        stretch, kept = np.sqrt(1 + faster / max(self.D_dt, MOTIONLESS)), clean.select(chosen)
        filmed = Simulated(replace(kept, moves=stretch * kept.moves), jitter[clean.steps_of(chosen)], 0)
        return Population(self.D_dt + faster, max(0, self.noise + noisier), filmed, self._statistics)


def mixed_covariance(
    shares: Array, counts: Array, populations: list[Population], values: list[Array]
) -> Array:
    """Return for each class the covariance of the user's mean of some values, less the simulated one."""
    shares = np.maximum(shares, 0) / np.maximum(shares, 0).sum(axis=1, keepdims=True)
    means = np.array([each.classes.means(own) for each, own in zip(populations, values, strict=True)])
    apart = means - np.einsum("ck,kcf->cf", shares, means)
    covariance = np.einsum("ck,kcf,kcg->cfg", shares / counts[:, None], apart, apart)
    for share, each, own in zip(shares.T, populations, values, strict=True):
        covariance += (share / counts + share**2 / each.classes.sizes)[
            :, None, None
        ] * each.classes.covariances(own)
    return covariance


@dataclass(frozen=True)
class Target:
    """This is what the table's mixture should give for each class, and the covariance of that."""

    table: Table
    microscope: Microscope
    means: Array
    covariance: Array

    @cached_property
    def whitening(self) -> Array:
        statistics = self.microscope.statistics
        strays = np.diag(statistics.stray**2) / statistics.counts[:, None, None] ** 2
        return np.linalg.inv(np.linalg.cholesky(self.covariance + strays))

    def _solved(self, speeds: Array, noises: Array) -> tuple[Array, Array]:
        """Return the best shares for these populations, and the whitened residuals with the prior's."""
        means, count = self.table.means(speeds, noises), len(speeds)
        design = self.whitening @ (means[..., 1:] - means[..., :1])
        rest = self.whitening @ (self.means - means.mean(axis=-1))[..., None]
        excess = np.linalg.solve(design.mT @ design + np.eye(count - 1) / SHARE_PRIOR**2, design.mT @ rest)
        shares = 1 / count + np.column_stack([-excess.sum(axis=1), excess[..., 0]])
        return shares, np.r_[(rest - design @ excess).ravel(), excess.ravel() / SHARE_PRIOR]

    def misfit(self, speeds: Array, noises: Array) -> float:
        return float(np.sum(self._solved(speeds, noises)[1] ** 2))

    def best_from(self, speeds: Array, noises: Array) -> Mixture:
        count, (low, high) = len(speeds), self.table.bounds
        highest = np.r_[np.full(count, self.table.speeds[-1]), np.full(len(noises), high)]
        start = np.clip(np.r_[speeds, noises], low + 1e-3, highest - 1e-3)
        found = least_squares(
            lambda places: self._solved(places[:count], places[count:])[1],
            start,
            bounds=(low, highest),
            ftol=1e-5,
            xtol=1e-5,
            max_nfev=40,
        ).x
        order = np.argsort(found[:count])
        speeds, noises = found[:count][order], found[count:][order] if len(noises) > 1 else found[count:]
        return Mixture(speeds, noises, self._solved(speeds, noises)[0], self.misfit(speeds, noises))

    def with_one_more(self, mixture: Mixture, has_own_noise: bool) -> Mixture:
        """Try a further population anywhere, and each present one split in two. Prefer what could be real."""
        speeds, noises, starts = mixture.speeds, mixture.noises, []
        for speed in self.table.speeds:  # the noise is the steps of the slowest, if those stand still
            trials = [
                noises,
                *(self.table.nodes[:, None] if speed == self.table.speeds[0] else []),
            ]
            starts += [
                (np.r_[speeds, speed], np.resize(each, len(speeds) + 1) if has_own_noise else np.array(each))
                for each in trials
            ]
        starts = sorted(starts, key=lambda start: self.misfit(*start))[:2]
        for split in range(len(speeds)):
            parted = np.r_[speeds - 0.4 * (np.arange(len(speeds)) == split), speeds[split] + 0.4]
            starts.append((parted, np.resize(noises, len(parted)) if has_own_noise else noises))
        return min(
            (self.best_from(*start) for start in starts),
            key=lambda found: (not self.could_be_real(found), found.misfit),
        )

    def could_be_real(self, mixture: Mixture) -> bool:
        counts = self.microscope.statistics.counts
        is_common = counts @ mixture.shares / counts.sum() > RAREST
        return bool(is_common.all() and (np.diff(mixture.speeds) > np.log(CLOSEST)).all())

    def parameter_covariance(self, mixture: Mixture) -> Array:
        """Return that of the speeds, the noises, and each class's shares but for the first population's."""
        places, count, nudge = np.r_[mixture.speeds, mixture.noises], len(mixture.speeds), 1e-4

        def mixed(places: Array) -> Array:
            return (
                self.whitening @ self.table.means(places[:count], places[count:]) @ mixture.shares[..., None]
            ).ravel()

        means = self.whitening @ self.table.means(mixture.speeds, mixture.noises)
        slopes = [(mixed(places + nudge * unit) - mixed(places)) / nudge for unit in np.eye(len(places))]
        design = np.column_stack([*slopes, block_diag(*(means[..., 1:] - means[..., :1]))])
        # A place cannot be further off than the table is wide, which keeps one that nothing tells finite.
        spreads = np.r_[
            np.full(len(places), 10 * np.ptp(self.table.bounds)),
            np.full(design.shape[1] - len(places), SHARE_PRIOR),
        ]
        inverse, prior = np.linalg.inv(design.T @ design + np.diag(spreads**-2.0)), np.diag(spreads**-2.0)
        noise = block_diag(*(self.whitening @ self.covariance @ self.whitening.mT))
        return inverse @ (design.T @ noise @ design + prior) @ inverse


class Fit(NamedTuple):
    mixture: Mixture
    target: Target
    populations: list[Population]  # simulated close to the mixture's values; none if it is still rough


class Fitter:
    def __init__(self, microscope: Microscope, noise: float, has_own_noise: bool) -> None:
        """`noise` is a first guess. With `has_own_noise`, the populations are not taken to share one."""
        statistics, tracks = microscope.statistics, microscope.tracks
        self._microscope = replace(microscope, ending=len(tracks) / len(tracks.moves) / 2)
        self._table, self._has_own_noise = Table(self._microscope, noise), has_own_noise
        classes, self.statistics = (
            ByClass(statistics.classes, len(statistics.counts)),
            statistics.of(*tracks.moments()),
        )
        self._means = classes.means(self.statistics)
        scatter = classes.covariances(self.statistics) + 1e-3 * np.eye(self.statistics.shape[1])
        self._rough = Target(
            self._table,
            microscope,
            self._means,
            scatter * (1 / classes.sizes + 1 / self._table.sizes)[:, None, None],
        )

    def fit(self, wanted: int | None) -> tuple[Fit, int]:
        """Fit so many populations, or as many as the tracks demand.

        Also return how many of them they demand.
        """
        starts = (
            (np.array([speed]), np.array([noise]))
            for speed in self._table.speeds
            for noise in self._table.nodes[::2]
        )
        fit = Fit(
            self._rough.best_from(*min(starts, key=lambda start: self._rough.misfit(*start))), self._rough, []
        )
        most = wanted or (MOST_POPULATIONS if len(self._microscope.tracks) >= FEWEST_TRACKS else 1)
        demanded = 1
        while len(fit.mixture.speeds) < most:
            fit, larger, is_demanded = self._next(fit, is_forced=bool(wanted))
            if not (is_demanded or wanted):
                break
            fit, demanded = self._with_own_noise(larger), demanded + is_demanded
        return fit if fit.populations else self._with_own_noise(self._corrected(fit.mixture)), demanded

    def _next(self, fit: Fit, is_forced: bool) -> tuple[Fit, Fit, bool]:
        """Return this fit, the one with a further population, and whether that is needed."""
        has_own_noise = self._has_own_noise or len(fit.mixture.noises) > 1
        needed = chdtri(len(fit.mixture.shares) + 1 + has_own_noise, INVENTED)
        larger = fit._replace(mixture=fit.target.with_one_more(fit.mixture, has_own_noise), populations=[])
        gain = (fit.mixture.misfit - larger.mixture.misfit) * fit.target.could_be_real(larger.mixture)
        if gain > CLEAR * needed and len(fit.mixture.speeds) == 1:  # the table has no lengths by population
            return fit, larger, True
        if not fit.populations:
            return self._next(self._with_own_noise(self._corrected(fit.mixture)), is_forced)
        if gain < HOPELESS * needed and not is_forced:
            return fit, larger, False
        larger = self._corrected(larger.mixture)
        # The smaller mixture has its own correction of the table, but must be weighed like the larger.
        smaller = replace(fit.target, covariance=larger.target.covariance).best_from(*fit.mixture[:2])
        return (
            fit,
            larger,
            min(gain, smaller.misfit - larger.mixture.misfit) > needed
            and larger.target.could_be_real(larger.mixture),
        )

    def _with_own_noise(self, fit: Fit) -> Fit:
        """Give each population a noise of its own, if the tracks demand that."""
        speeds, noises = fit.mixture[:2]
        if len(noises) < len(speeds):
            own = fit.target.best_from(speeds, noises.repeat(len(speeds)))
            needed = chdtri(len(speeds) - 1, INVENTED) * (1 if fit.populations else CLEAR)
            if fit.mixture.misfit - own.misfit > needed and fit.target.could_be_real(own):
                return self._corrected(own) if fit.populations else fit._replace(mixture=own)
        return fit

    def _corrected(self, mixture: Mixture) -> Fit:
        """Simulate the mixture and fit it again until it stays, at first with a fifth of the steps."""
        for part in 0.2, 1, 1, 1:
            populations = [self._simulated(mixture, each, part) for each in range(len(mixture.speeds))]
            simulated = np.stack([each.classes.means(each.statistics) for each in populations], axis=-1)
            excess = (simulated - self._table.means(*mixture[:2])) @ mixture.shares[..., None]
            counts = self._microscope.statistics.counts
            covariance = mixed_covariance(
                mixture.shares, counts, populations, [each.statistics for each in populations]
            )
            target = Target(self._table, self._microscope, self._means - excess[..., 0], covariance)
            before, mixture = mixture, target.best_from(*mixture[:2])
            self._match_bleaching(mixture, populations)
            if part == 1 and abs(mixture.speeds - before.speeds).max() < SETTLED + 1 / np.sqrt(
                len(self._microscope.tracks.moves)
            ):
                break
        return Fit(mixture, target, populations)

    def _simulated(self, mixture: Mixture, number: int, part: float) -> Population:
        microscope = self._microscope
        D_dt, noise = self._table.value(
            np.array([mixture.speeds[number], np.resize(mixture.noises, number + 1)[-1]])
        )
        steps = part * _steps(microscope, FINAL_STEPS)
        filmed = microscope.film(
            D_dt,
            np.sqrt(noise),
            steps,
            part * FINAL_SECONDS,
            fewest=int(300 * part),
            stream=1 + number,
            membership=self._memberships(mixture)[:, number],
        )
        return Population(D_dt, noise, filmed, microscope.statistics)

    def _memberships(self, mixture: Mixture) -> Array:
        """Guess which population each track is of, which tells their lengths within a class."""
        tracks, statistics = self._microscope.tracks, self._microscope.statistics
        larger = self.statistics[:, :1] - self._table.means(*mixture[:2])[-1, 0]  # in the logarithm
        prior = np.log(np.maximum(mixture.shares, RAREST))[statistics.classes]
        return softmax(prior + tracks.lengths[:, None] * (larger - np.exp(larger)), axis=1) + 1e-9

    def _match_bleaching(self, mixture: Mixture, populations: list[Population]) -> None:
        """Set the rate of bleaching so that simulated tracks end as often as the user's."""
        user, tracks = (
            self._microscope.tracks,
            np.maximum(self._microscope.statistics.counts @ mixture.shares, 0),
        )
        ending = tracks.sum() / (tracks @ [each.tracks.lengths.mean() for each in populations])
        wanted = self._microscope.ending + len(user) / len(user.moves) - ending
        self._microscope = replace(
            self._microscope, ending=float(np.clip(wanted, 1 / user.lengths.max(), 0.99))
        )
