"""The Langevin equation against the Laplace-Beltrami operator, derived here by SymPy."""

import numpy as np
import pytest
import sympy

from ensemble.physics.brownian import displacement, drift, projected_force

SHAPES = [*np.random.default_rng(1).normal(size=(5, 5)), np.array([0, 0, 1.0, 2, 3])]


@pytest.fixture(scope="module")
def derived():
    """b_i = ∂_j(√g g^ij)/√g and g^ij, from the embedding."""
    x, y, *local = sympy.symbols("x y hx hy hxx hyy hxy", real=True)
    hx, hy, hxx, hyy, hxy = local
    height = hx * x + hy * y + hxx * x**2 / 2 + hyy * y**2 / 2 + hxy * x * y
    tangents = sympy.Matrix([x, y, height]).jacobian([x, y])
    metric = tangents.T * tangents
    determinant = metric.det(method="berkowitz")
    flux = metric.adjugate() / sympy.sqrt(determinant)
    b = (flux[:, 0].diff(x) + flux[:, 1].diff(y)) / sympy.sqrt(determinant)
    return sympy.lambdify(local, [part.subs({x: 0, y: 0}) for part in (b, metric.adjugate() / determinant)])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_drift_is_that_of_the_metric(derived, shape):
    b = derived(*shape)[0].ravel()
    assert drift(*shape) == pytest.approx(b, abs=1e-12)
    assert displacement(0.3, 0, 0, *shape) == pytest.approx(0.3 * b, abs=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_kicks_and_forces_follow_the_inverse_metric(derived, shape):
    inverse_metric = derived(*shape)[1]
    root = np.array(displacement(0, *np.eye(2), *shape))
    assert root @ root.T == pytest.approx(inverse_metric)
    assert np.array(projected_force(*shape[:2], *np.eye(2))) == pytest.approx(inverse_metric)
