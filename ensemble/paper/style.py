"""Labels in the paper's units."""

from typing import SupportsFloat

from matplotlib.axes import Axes
from matplotlib.figure import Figure

KAPPA = r"$\kappa$ (kT)"
TRUE_D = "$D$ (a²/s)"


def with_title(figure: Figure, title: str) -> Axes:
    ax = figure.add_subplot()
    ax.set_title(title, fontsize="medium")
    return ax


def diffusion_label(diffusion: float) -> str:
    factor, power = f"{diffusion:.0e}".split("e")
    return rf"$D = {factor} \times 10^{int(power)}\,a^2$/s".replace(r"1 \times ", "")


def kappa_label(kappa: SupportsFloat) -> str:
    return rf"$\kappa = {float(kappa):g}\,kT$"
