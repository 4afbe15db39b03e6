"""The commands and their options. Each imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from ensemble import EnsembleError, EnsembleWarning, __version__
from ensemble.cli.analyze import analyze
from ensemble.cli.movie import movie
from ensemble.cli.observe import observe
from ensemble.cli.options import (
    Cluster,
    Json,
    Overwrite,
    Result,
    Scheduler,
    SchedulerFile,
    TlsAuthority,
    TlsCertificate,
    TlsKey,
    Workers,
)
from ensemble.cli.paper import paper
from ensemble.cli.surface import surface
from ensemble.cli.tracks import tracks as tracks_command

app = typer.Typer(
    help="Simulate protein diffusion on fluctuating membranes, and find D_proj/D.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"membrane-ensemble {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def init(study: Annotated[Path, Argument(help="The file to write.")] = Path("study.toml")) -> None:
    """Write a commented study file."""
    if study.exists():
        raise EnsembleError(f"{study} exists already; name another file, as in `ensemble init other.toml`")
    study.parent.mkdir(parents=True, exist_ok=True)
    from ensemble.study.template import template

    with study.open("x", encoding="utf-8") as file:
        file.write(template())
    print(f"wrote {study}; edit it, then pass it to `ensemble run`")


@app.command()
def run(
    study: Annotated[Path, Argument(help="A study file, as `ensemble init` writes one.")],
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="OUT.nc", help="Default: named after the study.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cluster: Cluster = None,
    tls_ca_file: TlsAuthority = None,
    tls_cert: TlsCertificate = None,
    tls_key: TlsKey = None,
    overwrite: Overwrite = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Print what would run, and its cost.")] = False,
) -> None:
    """Run a study. The same command again resumes or extends it."""
    from ensemble.cli.place import Place
    from ensemble.cli.run import run_study

    place = Place(workers, scheduler, scheduler_file, cluster, tls_ca_file, tls_cert, tls_key)
    run_study(study, out, place, overwrite=overwrite, dry_run=dry_run)


app.command()(analyze)


@app.command()
def status(result: Result) -> None:
    """Show how far a run has come."""
    from ensemble.storage.status import status

    found = status(result)
    print(
        f"{found.state}: {found.finished}/{found.membranes} membranes, "
        f"{int(100 * found.fraction)}% of the steps, seed {found.seed}"
    )
    if found.state == "stopped":
        print("run the same command again to go on")


@app.command()
def predict(
    kappa: Annotated[str, Option(help="Bending rigidity; a bare number is in kT.")],
    patch: Annotated[str, Option(help='Side of the free patch, as in "50 um".')],
    cutoff: Annotated[str, Option(help="Half the shortest wavelength.")] = "5 nm",
    tension: Annotated[str, Option(help='As in "0.01 mN/m".')] = "0",
    measured: Annotated[str | None, Option(help='A measured D, as in "1 um^2/s".')] = None,
    viscosity: Annotated[str, Option(help="Of the solvent.")] = "1 mPa*s",
    temperature: Annotated[str, Option(help="It sets kT.")] = "300 K",
    confinement: Annotated[str, Option(help='By a support, as in "1e-5 kT/nm^4".')] = "0",
    wall_distance: Annotated[str | None, Option(help='To a wall below, as in "20 nm".')] = None,
    inner_viscosity: Annotated[str | None, Option(help="Below the membrane, if it differs.")] = None,
    as_json: Json = False,
) -> None:
    """Predict D_proj/D, and the true D behind a measured one."""
    from ensemble import analysis
    from ensemble.cli.tables import json_text, prediction_text

    found = analysis.predict(
        kappa=kappa,
        patch=patch,
        cutoff=cutoff,
        tension=tension,
        measured=measured,
        viscosity=viscosity,
        temperature=temperature,
        confinement=confinement,
        wall_distance=wall_distance,
        inner_viscosity=inner_viscosity,
    )
    print(json_text(found) if as_json else prediction_text(found))


app.command()(paper)
app.command()(surface)
app.command()(observe)
app.command("tracks")(tracks_command)
app.command()(movie)


def main() -> None:
    plain_format = warnings.formatwarning

    def one_line(message: Any, category: type[Warning], *place: Any) -> str:
        return (
            f"warning: {message}\n"
            if category is EnsembleWarning
            else plain_format(message, category, *place)
        )

    warnings.formatwarning = one_line  # type: ignore[assignment]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)
    try:
        app(prog_name="ensemble")
    except (EnsembleError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        sys.exit(f"error: {error.filename}: {error.strerror}; check the path" if named else f"error: {error}")  # type: ignore[union-attr]
