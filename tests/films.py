"""Filmed tracks that owe nothing to the steppers or to the virtual camera. Units are µm and s."""

import numpy as np
import pandas as pd
import xarray as xr

SUBSTEPS = 20  # of a frame


class Ridges:
    """h = height · sin(πx/wavelength)^power. Along their arc, diffusion is free."""

    def __init__(self, wavelength=0.4, height=0.4, power=8):
        self._x = np.linspace(0, wavelength, 1601)
        self._heights = height * np.sin(np.pi * self._x / wavelength) ** power
        self._arc = np.r_[0, np.hypot(np.diff(self._x), np.diff(self._heights)).cumsum()]

    def project(self, paths):
        turns, rest = np.divmod(paths[0], self._arc[-1])
        return np.array([turns * self._x[-1] + np.interp(rest, self._arc, self._x), paths[1]])

    def surface(self):
        """The section of a study, with 16 pixels to a ridge."""
        heights = xr.DataArray(np.tile(self._heights[:-1:100], (4, 1)), dims=("y", "x"))
        return {"file": heights, "pixel": f"{self._x[100]} um", "unit": "um", "boundary": "periodic"}


def walks(random, tracks, count, D_dt):
    """[axis, track, time], with D_dt = DΔt"""
    steps = random.normal(0, np.sqrt(2 * D_dt), (2, tracks, count))
    return random.uniform(0, 100, (2, tracks, 1)) + steps.cumsum(axis=2)


def film(
    seed, tracks=200, points=10, diffusion=0.5, frame_time=0.01, open_for=0.8, noise=0.03, lost=0.1, move=None
):
    """`move` maps the free paths to those that are filmed; `open_for` is a share of the frame."""
    random = np.random.default_rng(seed)
    paths = walks(random, tracks, points * SUBSTEPS, diffusion * frame_time / SUBSTEPS)
    paths = (move(paths) if move else paths).reshape(2, tracks, points, SUBSTEPS)
    seen = paths[..., : max(1, round(open_for * SUBSTEPS))].mean(axis=-1)
    x, y = (seen + random.normal(0, noise, seen.shape)).reshape(2, -1)
    particle, frame = np.indices((tracks, points)).reshape(2, -1)
    table = pd.DataFrame(
        {"particle": particle, "frame": frame, "x (um)": x, "y (um)": y, "t (s)": frame * frame_time}
    )
    return table[random.random(len(table)) >= lost].reset_index(drop=True)


def off(table, name, expected):
    """By how many of its standard errors a variable lies from what is expected, at worst."""
    return float((abs(table[name] - expected) / table[f"{name}_error"]).max(skipna=False))
