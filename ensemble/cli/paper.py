"""`ensemble paper`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from ensemble.cli.options import (
    Cluster,
    Overwrite,
    Scheduler,
    SchedulerFile,
    TlsAuthority,
    TlsCertificate,
    TlsKey,
    Workers,
)


class Format(StrEnum):
    PNG = "png"
    PDF = "pdf"
    SVG = "svg"


def paper(
    out: Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder for runs and figures.")],
    quick: Annotated[bool, Option("--quick", help="Fewer membranes, and so larger errors.")] = False,
    formats: Annotated[
        list[Format] | None,
        Option("--format", case_sensitive=False, help="Of the figures; repeat it for several. Default: png."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    scheduler_file: SchedulerFile = None,
    cluster: Cluster = None,
    tls_ca_file: TlsAuthority = None,
    tls_cert: TlsCertificate = None,
    tls_key: TlsKey = None,
    overwrite: Overwrite = False,
) -> None:
    """Reproduce the figures of the 2007 paper, and add a tenth."""
    from ensemble.cli.place import Place

    place = Place(workers, scheduler, scheduler_file, cluster, tls_ca_file, tls_cert, tls_key)
    with place.running() as pool:
        from ensemble.paper.reproduce import reproduce

        print(reproduce(out, pool, formats or [Format.PNG], quick=quick, overwrite=overwrite))
