"""Protein diffusion on fluctuating membranes, simulated as ensembles on Dask.

Describe what to simulate with `Study`, simulate it with `run` or `submit`, and pass the resulting
xarray Dataset to the functions of `ensemble.analysis` and `ensemble.plots`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ensemble.errors import EnsembleError, EnsembleWarning

if TYPE_CHECKING:
    from ensemble import analysis, plots
    from ensemble.execution.job import Job, run, submit
    from ensemble.study.schema import Study

__version__ = "1.0.0"
__all__ = ["EnsembleError", "EnsembleWarning", "Job", "Study", "analysis", "plots", "run", "submit"]

_HOMES = {"Study": "study.schema", "Job": "execution.job", "run": "execution.job", "submit": "execution.job"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import ensemble` loads neither Numba, Dask nor Matplotlib."""
    if name in _HOMES:
        return getattr(import_module(f"ensemble.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"ensemble.{name}")
    raise AttributeError(f"module 'ensemble' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
