import numpy as np
import pytest
from scipy.special import erfcx, exp1
from simulate import WATER, Waves, membrane

from ensemble.physics import theory
from ensemble.physics.modes import Grid, lattice_basis, to_coefficients, to_heights
from ensemble.physics.surface import surface_averages


@pytest.mark.parametrize(
    ("kappa", "tension", "expected"),
    [
        (1, 0, (0.59209, 0.84678, 0.80390, 0.81497)),
        (2, 0, (0.29605, 0.90151, 0.88334, 0.88622)),
        (5, 0, (0.11842, 0.95135, 0.94680, 0.94717)),
        (20, 0, (0.02960, 0.98600, 0.98562, 0.98563)),
        (1, 500, (0.32394, 0.89519, 0.87468, 0.87773)),
        (5, 500, (0.08859, 0.96199, 0.95919, 0.95933)),
    ],
)
def test_reference_values_to_five_digits(kappa, tension, expected):
    sheet = membrane(50, kappa, tension / 50**2)
    variance = theory.slope_variance(sheet)
    found = (
        variance[0],
        theory.annealed_ratio(variance),
        theory.frozen_ratio(variance),
        theory.paper_ratio(sheet),
    )
    assert found == pytest.approx(expected, abs=5.1e-6)


@pytest.mark.parametrize("variance", [0.01, 0.5, 30])
def test_the_quadrature_gives_the_closed_forms(variance):
    inverse_metric = np.exp(1 / variance) * exp1(1 / variance) / variance
    area = 1 + np.sqrt(np.pi * variance) * erfcx(variance**-0.5) / 2
    assert theory.annealed_ratio(variance) == pytest.approx((1 + inverse_metric) / 2, rel=1e-10)
    assert theory.frozen_ratio(variance) == pytest.approx(1 / area, rel=1e-10)


def test_a_stiff_membrane_does_not_overflow():
    assert theory.annealed_ratio(1e-9) == pytest.approx(1 - 1e-9 / 2, abs=1e-12)


@pytest.mark.parametrize(("kappa", "expected"), [(1, 0.8628), (2, 0.9138)])
def test_the_annealed_limit_of_bilinear_interpolation(kappa, expected):
    variance = theory.slope_variance(membrane(50, kappa), "bilinear")
    assert theory.annealed_ratio(variance) == pytest.approx(expected, abs=0.0002)


def test_a_large_lattice_is_summed_as_an_integral():
    k = 2 * np.pi * np.fft.fftfreq(1501)
    k2 = np.add.outer(k**2, k**2).ravel()[1:]
    exact = np.sum(1 / (20 * k2 + 0.01)) / 1501**2
    assert theory.slope_variance(membrane(1501, 20, 0.01))[0] == pytest.approx(exact, rel=1e-5)


def test_the_crossover_length():
    assert theory.crossover_length(membrane(kappa=3), 1e5) == pytest.approx(np.pi**3 * 3 / (2e5 * WATER))


@pytest.mark.parametrize("shape", [(6, 6), (7, 7), (4, 9), (2, 3)])
def test_the_basis_is_orthonormal_and_the_transforms_use_it(shape):
    grid = Grid(*shape, 2.0 * shape[0], 0.5 * shape[1])
    coefficients = np.random.default_rng(0).normal(size=shape)
    heights = to_heights(coefficients, grid)
    along_y, along_x = (
        lattice_basis(grid.rows, grid.length_y)[0],
        lattice_basis(grid.columns, grid.length_x)[0],
    )
    assert heights == pytest.approx(along_y.T @ coefficients @ along_x)
    assert np.mean(heights**2) * grid.length_x * grid.length_y == pytest.approx(np.sum(coefficients**2))
    assert to_coefficients(heights, grid) == pytest.approx(coefficients)


def test_the_area_of_a_surface_is_that_of_its_smooth_form():
    waves = Waves([(1.0, 1, 0), (0.5, 1, 2)], shape=(12, 8), pixel_y=0.7)
    assert surface_averages(waves.surface).area == pytest.approx(waves.area, rel=1e-9)
