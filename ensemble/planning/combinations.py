"""Which keys of a study go together."""

from ensemble.description.sections import StudyKeys
from ensemble.errors import EnsembleError


def require_compatible(study: StudyKeys) -> None:
    particles, tethers, membrane = study["particles"], study.get("tethers", {}), study.get("membrane", {})
    problems = {
        "duration: this key is missing; add it, or a precision": not study.keys() & {"duration", "precision"},
        "membrane: the study has no [membrane] and no [surface]; add one": (
            not membrane and "surface" not in study
        ),
        'membrane.patch: it goes with a cutoff, as in "10 um" and "5 nm"; give both': (
            ("patch" in membrane) != ("cutoff" in membrane)
        ),
        "membrane.patch: patch and cutoff take the place of lattice and spacing; give one pair": (
            "patch" in membrane and membrane.keys() & {"lattice", "spacing"}
        ),
        "tethers: they hold a [membrane]; add one, or remove them": tethers and not membrane,
        "particles.radius: proteins do not couple to the curvature of a [surface]; remove one of them": (
            "surface" in study and "radius" in particles
        ),
        "save_height_every: a measured surface is saved once anyway; remove it": (
            "save_height_every" in study and not membrane
        ),
        'particles.diffusion: this key is missing; add it, as in "10 um^2/s"': (
            particles["count"] and "diffusion" not in particles
        ),
        'particles.radius: a protein needs one, as in "5 nm"; add it': (
            "radius" not in particles and particles.keys() - {"count", "diffusion"}
        ),
        "tethers: give either spacing or positions": (
            tethers and ("spacing" in tethers) == ("positions" in tethers)
        ),
    }
    for message, applies in problems.items():
        if applies:
            raise EnsembleError(message)
