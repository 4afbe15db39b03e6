"""The steps of filmed tracks, and the covariance estimator of D.

A step Δr joins two successive spots of a track, n frames of Δt apart. With the exposure t_e and the noise s,
free diffusion has, on each axis and whatever the gaps,

    <Δx²> = 2DnΔt + 2c,     <Δx Δx'> = -c for the next step,     c = s² - D t_e/3

and no correlation between steps further apart (Vestergaard, Blainey and Flyvbjerg, 2014). A step has the
weight 1/n, since one across a gap scatters more.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ensemble.arrays import Array

REACHES = 4, 16  # how many later steps, after the next, a step is compared with


class Product(NamedTuple):
    """Pairs of displacements, each from one spot to another, with their weights."""

    first: tuple[Array, Array]
    second: tuple[Array, Array]
    weights: Array


class Moments(NamedTuple):
    """What `Steps.sums` adds up. Lengths are in µm and times in frames."""

    steps: Array
    step_weight: Array
    pair_weight: Array
    squares: Array  # Δx Δx, Δy Δy and Δx Δy
    pairs: Array  # the same with the next step
    later: Array  # Δr · (the sum of the steps after the next), for each reach
    shift: Array  # Δx and Δy
    frames: Array

    @classmethod
    def of(cls, sums: Array) -> "Moments":
        """From sums[..., SIZE]. The last axis of `sums` becomes the first of each field."""
        rows = np.moveaxis(sums, -1, 0)
        return cls(rows[0], rows[1], rows[2], rows[3:6], rows[6:9], rows[9:11], rows[11:13], rows[13])

    @property
    def tensor(self) -> Array:
        """D_ij Δt = (<Δx_i Δx_j> + 2 <Δx_i Δx_j'>) / 2<n>, as xx, yy and xy"""
        return (self.squares + 2 * self.pairs * self.step_weight / self.pair_weight) / (2 * self.steps)

    @property
    def diffusion(self) -> Array:
        """D Δt"""
        return self.tensor[:2].mean(axis=0)

    @property
    def velocity(self) -> Array:
        return self.shift / self.frames

    @property
    def mean_square(self) -> Array:
        """<|Δr|²>"""
        return self.squares[:2].sum(axis=0) / self.step_weight

    def noise_variance(self, exposure: float) -> Array:
        """s² = D t_e/3 - <Δx Δx'>, with the exposure in frames"""
        return self.diffusion * exposure / 3 - self.pairs[:2].mean(axis=0) / self.pair_weight

    @property
    def turning(self) -> Array:
        """By how much the slope of the MSD grows after its second frame, as a D Δt, for each reach."""
        return self.later / (2 * self.steps)


SIZE = 14


class Steps:
    """The steps of spots that are in order of track and frame."""

    def __init__(self, tracks: Array, frames: Array) -> None:
        self._frames = frames
        self._linked = tracks[1:] == tracks[:-1]
        self.starts = np.flatnonzero(self._linked)
        self.lengths = frames[self.starts + 1] - frames[self.starts]

    def products(self) -> Iterator[Product]:
        """Each step with itself, with the next, and with those after the next up to each reach."""
        starts, weights = self.starts, 1 / self.lengths
        yield Product((starts, starts + 1), (starts, starts + 1), weights)
        followed = np.flatnonzero(np.diff(starts) == 1)
        at = starts[followed]
        yield Product((at, at + 1), (at + 1, at + 2), weights[followed] * weights[followed + 1])
        ends = np.flatnonzero(np.r_[~self._linked, True])
        last = np.repeat(ends, np.diff(ends, prepend=-1))[at]
        for reach in REACHES:
            yield Product((at, at + 1), (at + 2, np.minimum(at + 2 + reach, last)), weights[followed])

    def sums(self, positions: Array, units: Array, count: int) -> Array:
        """[unit, SIZE], from positions[axis, spot] and the unit of each spot, of `count` units."""

        def total(spots: Array, *values: Array) -> list[Array]:
            unit = units[spots]
            return [np.bincount(unit, each, count) for each in values]

        def moved(span: tuple[Array, Array]) -> Array:
            return positions.take(span[1], axis=1) - positions.take(span[0], axis=1)

        weights, elements = [], []
        for number, product in enumerate(self.products()):
            (ax, ay), (bx, by) = moved(product.first) * product.weights, moved(product.second)
            if number < 2:
                weights += total(product.first[0], product.weights)
                elements += total(product.first[0], ax * bx, ay * by, (ax * by + ay * bx) / 2)
            else:
                elements += total(product.first[0], ax * bx + ay * by)
        steps, *course = total(
            self.starts, np.ones(len(self.starts)), *moved((self.starts, self.starts + 1)), self.lengths
        )
        return np.column_stack([steps, *weights, *elements, *course])

    def expectation(self) -> Callable[[Callable[[Array], Array]], Moments]:
        """The Moments that these steps have on average, as a function of the MSD of the film by frames.

        <(r_b - r_a)·(r_d - r_c)> = [F(d - a) + F(c - b) - F(c - a) - F(d - b)] / 2. Only traces are known,
        and each is shared between xx and yy.
        """
        terms, weights = [], []
        for (a, b), (c, d), weight in self.products():
            apart = abs(self._frames[np.r_[d, c, c, d]] - self._frames[np.r_[a, b, a, b]])
            lags, which = np.unique(apart, return_inverse=True)
            factors = np.bincount(which, np.outer([0.5, 0.5, -0.5, -0.5], weight).ravel())
            terms.append((lags[lags > 0], factors[lags > 0]))
            weights.append(weight.sum())

        def moments(msd: Callable[[Array], Array]) -> Moments:
            squares, pairs, *later = (factors @ msd(lags) for lags, factors in terms)
            halves = np.array([0.5, 0.5, 0])
            counts = len(self.starts), *weights[:2]
            return Moments.of(
                np.r_[counts, squares * halves, pairs * halves, later, 0, 0, self.lengths.sum()]
            )

        return moments
