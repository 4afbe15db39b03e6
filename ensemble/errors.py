"""What the package raises and warns with."""

import warnings


class EnsembleError(Exception):
    """This is a problem that the user can mend. The message names the cause and the remedy."""


class EnsembleWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""


def warn(message: str) -> None:
    warnings.warn(message, EnsembleWarning, stacklevel=2)
