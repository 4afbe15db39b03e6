"""The commented study that `ensemble init` writes, made from the declared keys."""

import json
from collections.abc import Iterator

from ensemble.study.keys import SECTIONS, StudyKeys, keys_of

HEAD = """\
# A study for membrane-ensemble. Run it with:  ensemble run study.toml -o run.nc
# Quantities carry units. kT, a (the lattice spacing) and L (the side of the patch) are units too.
# A list of values, as for kappa below, is a sweep over every combination.
# With precision, remove replicas, duration and save_every. With patch and cutoff, remove lattice and spacing.
"""
FIRST_STUDY: dict[str, dict[str, object]] = {
    "": {"replicas": 20, "duration": "1 ms", "save_every": "2 us", "seed": 1},
    "membrane": {"kappa": [1, 5, 20]},
    "particles": {"diffusion": "10 um^2/s"},
    "numerics": {},
}


def template() -> str:
    sections = [_lines(name, keys) for name, keys in ({"": StudyKeys} | SECTIONS).items()]
    return "\n".join([HEAD, *("".join(lines) for lines in sections)])


def _lines(section: str, keys: type) -> Iterator[str]:
    """Yield the lines of one section.

    What the first study does not use is commented out, with its example.
    """
    chosen = FIRST_STUDY.get(section)
    if section:
        yield f"# [{section}]\n" if chosen is None else f"[{section}]\n"
    for name, key in keys_of(keys).items():
        value = None if chosen is None else chosen.get(name, key.default)
        line = (
            f"# {name} = {json.dumps(key.example)}"
            if value in (None, ())
            else f"{name} = {json.dumps(value)}"
        )
        yield f"{line:<35} # {key.hint or key.long_name}\n"
