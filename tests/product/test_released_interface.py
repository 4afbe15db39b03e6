"""The interface of 1.0.0, as programs use it. A later release may add to it, and may take nothing away."""

import inspect
import json
import re

import numpy as np
import pytest
import xarray as xr
from running import SMALL, write_toml

import ensemble
from ensemble import analysis, plots

EVERY_KEY = {
    "replicas": 3,
    "duration": "8 us",
    "save_every": "20 ns",
    "seed": 4,
    "save": ["drift"],
    "save_height_every": "1 us",
    "membrane": {
        "lattice": 12,
        "spacing": "10 nm",
        "kappa": [5, 10],
        "tension": "0.01 mN/m",
        "viscosity": "1 mPa*s",
        "temperature": "300 K",
        "frozen": False,
        "confinement": "1e-3 kT/a^4",
    },
    "particles": {
        "count": 1,
        "diffusion": "10 um^2/s",
        "radius": "10 nm",
        "spontaneous_curvature": "0.01 /nm",
        "rigidity": 12,
        "back_reaction": True,
    },
    "tethers": {"spacing": "60 nm", "stiffness": "1 pN/nm", "radius": "10 nm"},
    "numerics": {"time_step": "auto", "integrator": "exact", "interpolation": "spectral", "backend": "numba"},
}
SIGNATURES = {
    "run": "study, *, client=None, out=None, cluster=None, workers=None, overwrite=False, progress=True",
    "submit": "study, *, client=None, out=None, cluster=None, workers=None, overwrite=False",
    "Study.from_file": "path",
    "Study.model_copy": "self, *, update=None, deep=False",
    "Job.result": "self, timeout=None",
    "Job.partial": "self",
    "Job.done": "self",
    "Job.cancel": "self",
    "analysis.diffusion": "dataset, *, window=None",
    "analysis.msd": "dataset, *, origins='all'",
    "analysis.height_spectrum": "dataset",
    "analysis.mode_correlation": "dataset, *, waves=None",
    "analysis.drift_correlation": "dataset, *, max_lag=None",
    "analysis.theory": "dataset",
    "analysis.tracks": "dataset",
    "analysis.predict": "*, kappa, patch, cutoff, tension=0, measured=None, viscosity='1 mPa*s', "
    "temperature='300 K'",
    "plots.diffusion": "data, *, x=None, ax=None",
    "plots.msd": "data, *, ax=None",
    "plots.height_spectrum": "data, *, ax=None",
    "plots.mode_correlation": "data, *, ax=None",
    "plots.drift_correlation": "data, *, ax=None",
    "plots.membrane": "dataset, *, paths=5, ax=None",
}
PLACE = "--workers --scheduler --scheduler-file --cluster --tls-ca-file --tls-cert --tls-key --overwrite"
FLAGS = {
    "init": "-h --help",
    "status": "-h --help",
    "run": f"-o --out --dry-run {PLACE}",
    "paper": f"-o --out --quick {PLACE}",
    "analyze": "--json --window --plot --tracks --overwrite",
    "predict": "--kappa --patch --cutoff --tension --measured --viscosity --temperature --json",
}
POINT = (
    "lattice spacing temperature kappa tension viscosity is_frozen confinement particle_count diffusion "
    "radius spontaneous_curvature rigidity back_reaction tether_spacing tether_stiffness tether_radius "
    "time_step is_bilinear"
)
# A ± stands for the variable and its `_error`.
RETURNED = {
    "diffusion": "ratio± ratio_xx± ratio_yy± ratio_xy± root_determinant± projected_diffusion± ratio_low "
    "ratio_high annealed frozen area_scaling window_start window_end membranes linear note",
    "msd": "msd± lag",
    "height_spectrum": "spectrum± expected_spectrum fitted_kappa± fitted_tension± k",
    "mode_correlation": "correlation± relaxation_time± expected_relaxation_time k lag",
    "drift_correlation": "correlation_x± correlation_y± drift_msd± contribution± amplitude± zeta± "
    "fitted_contribution± max_lag lag",
    "theory": "annealed frozen area_scaling paper slope_variance fastest_relaxation slowest_relaxation "
    "crossing_time crossover_length",
}
PREDICTED = (
    "kappa tension lattice spacing annealed frozen slope_variance annealed_below true_diffusion_low "
    "true_diffusion_high crossover_length regime"
)


def names(text):
    return set(re.sub(r"(\w+)±", r"\1 \1_error", text).split())


@pytest.fixture(scope="module")
def result(client):
    return ensemble.run(ensemble.Study(**EVERY_KEY), client=client, progress=False)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds(name):
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: 0")).parameters
    now = inspect.signature(eval(name, {"analysis": analysis, "plots": plots} | public())).parameters
    for place, (key, old) in enumerate(then.items()):
        assert old.default in (now[key].default, old.empty)
        assert old.kind == old.KEYWORD_ONLY or list(now)[place] == key
    assert all(new.default is not new.empty for key, new in now.items() if key not in then)


def public():
    return {name: getattr(ensemble, name) for name in ensemble.__all__}


def test_errors_and_warnings_keep_their_bases():
    assert issubclass(ensemble.EnsembleError, Exception)
    assert issubclass(ensemble.EnsembleWarning, UserWarning)
    assert isinstance(ensemble.Job.progress, property)


def test_a_study_gives_back_its_keys():
    study = ensemble.Study(duration="2 ms", membrane={"kappa": [1, 2]}, particles={"diffusion": "1 um^2/s"})
    assert (study.replicas, study.duration, study.seed, study.tethers) == (1, "2 ms", None, None)
    assert (study.membrane.kappa, study.membrane.lattice) == (("1 kT", "2 kT"), 50)
    assert (study.membrane.spacing, study.particles.count, study.numerics.time_step) == ("10 nm", 25, "auto")
    assert ensemble.Study(**study.model_dump()) == study != study.model_copy(update={"replicas": 2})
    assert ensemble.Study.from_file(write_toml(EVERY_KEY)) == ensemble.Study(**EVERY_KEY)


def test_the_variables_of_a_result(result):
    assert names(f"x y z drift_x drift_y height {POINT} replica height_time grid_x") <= set(result.variables)
    assert {"study", "seed", "format_version", "versions", "failed_membranes"} <= set(result.attrs)
    assert (result.x.dims, result.x.units, result.time.units) == (("membrane", "particle", "time"), "um", "s")
    assert result.membrane.values.tolist() == list(range(6))


def test_a_seed_gives_the_released_paths(result):
    """To what another kind of processor may round differently."""
    assert result.time_step.values[[0, 3]] == pytest.approx([1e-08, 2e-08])
    assert result.x.values[[0, 5], 0, -1] == pytest.approx([0.1278007, 0.1068138], abs=1e-5)


def test_every_key_of_a_surface(client):
    surface = {"file": np.eye(4), "pixel": ["10 nm", "20 nm"], "unit": "nm", "boundary": "periodic"}
    surface |= {"remove_tilt": True, "smoothing": "1 nm"}
    study = ensemble.Study(duration="1 ms", surface=surface, particles={"diffusion": "1 um^2/s"})
    found = ensemble.run(study, client=client, progress=False)
    assert (found.surface.dims, found.surface.boundary) == (("grid_y", "grid_x"), "periodic")
    assert analysis.diffusion(found).area_scaling < 1


@pytest.mark.filterwarnings("ignore:the drift changes much", "ignore:tethers or proteins act")
@pytest.mark.parametrize("function", RETURNED)
def test_what_the_analysis_returns(result, function):
    table = getattr(analysis, function)(result)
    assert names(f"{RETURNED[function]} {POINT}") <= set(table.variables)
    assert table.sizes["point"] == 2


def test_the_columns_of_the_tracks(result):
    assert list(analysis.tracks(result)) == ["particle", "frame", "x", "y", "z", "time", "membrane", "kappa"]


@pytest.mark.parametrize("name", FLAGS)
def test_flags(cli, name):
    assert set(FLAGS[name].split()) <= set(re.findall(r"--?[a-z-]+", cli(name, "--help").out))


def test_json_keys(cli, result):
    result.to_netcdf("copy.nc")
    rows = json.loads(cli("analyze", "copy.nc", "--json", "--window", "1 us", "2 us").out)
    assert [row["window_end"] for row in rows] == pytest.approx([2e-6] * 2)
    assert names(f"{RETURNED['diffusion']} {POINT}") <= set(rows[0])
    asked = "--kappa", 20, "--patch", "1 um", "--measured", "1 um^2/s", "--json"
    assert names(PREDICTED) <= set(json.loads(cli("predict", *asked).out))


def test_exit_statuses(cli, client):
    run = "run", write_toml(SMALL), "--scheduler", client.scheduler.address
    for arguments, status in (
        (["--version"], 0),
        (["status", "study.nc"], 1),
        ([*run, "--dry-run"], 0),
        (run, 0),
        (run, 0),
        (["status", "study.nc"], 0),
        (["init"], 1),
        (["run", "--no-such-flag"], 2),
    ):
        assert cli(*arguments).status == status
    assert xr.load_dataset("study.nc").sizes["membrane"] == 6
