import json

import numpy as np
import pytest
from running import run

from ensemble import EnsembleError, analysis

KT = 1.380649e-23 * 300


def test_theory_for_the_modes_of_a_run(client):
    found = analysis.theory(run(client, membrane={"lattice": 50, "kappa": 1}, replicas=1)).isel(point=0)
    assert [found.annealed, found.frozen, found.paper] == pytest.approx([0.84678, 0.80390, 0.81497], abs=1e-5)
    assert found.slowest_relaxation == pytest.approx(4e-3 / (KT * (2 * np.pi / 500e-9) ** 3))
    assert found.crossing_time == pytest.approx(0.5**2 / 40)
    assert found.crossover_length == pytest.approx(1e6 * np.pi**3 * KT / (2 * 1e-11 * 1e-3))


@pytest.mark.parametrize(
    ("changes", "applies"),
    [
        ({"membrane": {"confinement": "0.1 kT/a^4"}}, True),
        ({"particles": {"radius": "10 nm", "count": 1}}, True),  # it is just like the membrane
        ({"particles": {"radius": "10 nm", "count": 1, "rigidity": 9}}, False),
        (
            {"particles": {"radius": "10 nm", "spontaneous_curvature": "0.1 /nm", "back_reaction": False}},
            False,
        ),
        ({"tethers": {"positions": [[0, "1 a"]], "stiffness": "1 pN/nm"}}, False),
    ],
)
def test_no_prediction_where_it_does_not_apply(client, cli, changes, applies):
    result = run(client, out="run.nc", **changes)
    assert analysis.theory(result)[["annealed", "frozen", "paper"]].to_array().notnull().any() == applies
    assert ("annealed" in cli("analyze", "run.nc").out) == applies
    assert all(
        (row["frozen"] is not None) == applies for row in json.loads(cli("analyze", "run.nc", "--json").out)
    )


def test_predict_agrees_with_a_run_of_that_size():
    found = analysis.predict(
        kappa=5, tension="500 kT/L^2", patch="0.5 um", cutoff="10 nm", measured="1 um^2/s"
    )
    assert [found.annealed, found.frozen] == pytest.approx([0.96199, 0.95919], abs=1e-5)
    assert [found.true_diffusion_low, found.true_diffusion_high] == pytest.approx(
        [1 / 0.96199, 1 / 0.95919], abs=1e-5
    )


@pytest.mark.parametrize(("measured", "regime"), [("1", "annealed"), ("1e4", "between"), ("1e8", "frozen")])
def test_predict_for_a_whole_vesicle(cli, measured, regime):
    arguments = (
        "predict",
        "--kappa",
        20,
        "--patch",
        "50 µm",
        "--cutoff",
        "5 nm",
        "--measured",
        f"{measured} um^2/s",
    )
    found = json.loads(cli(*arguments, "--json").out)
    assert found["regime"] == regime
    assert found["slope_variance"] == pytest.approx(0.0296 + np.log(1e4 / 49) / (2 * np.pi * 20), rel=2e-3)
    assert f"{found['frozen']:.4f} (frozen) to {found['annealed']:.4f} (annealed)" in cli(*arguments).out


@pytest.mark.parametrize(
    "changes", [{"patch": "50"}, {"patch": "5 nm"}, {"tension": "-1 mN/m"}, {"measured": "1 um"}]
)
def test_predict_names_a_bad_argument(changes):
    with pytest.raises(EnsembleError, match=f"^{next(iter(changes))}: "):
        analysis.predict(**{"kappa": 20, "patch": "1 um", "cutoff": "5 nm"} | changes)
