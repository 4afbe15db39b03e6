"""The arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Result = Annotated[Path, Argument(metavar="OUT.nc", help="The output of `ensemble run`.")]
Workers = Annotated[int | None, Option(metavar="N", help="Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask scheduler.")]
SchedulerFile = Annotated[Path | None, Option(metavar="FILE", help="The same, by its scheduler file.")]
Cluster = Annotated[Path | None, Option(metavar="FILE", help="Start workers on a batch queue.")]
TlsAuthority = Annotated[Path | None, Option(metavar="FILE", help="The authority of a TLS scheduler.")]
TlsCertificate = Annotated[Path | None, Option(metavar="FILE", help="The client's certificate for it.")]
TlsKey = Annotated[Path | None, Option(metavar="FILE", help="The client's key for it.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace whatever else is at the output.")]
Depth = Annotated[
    tuple[str, str] | None,
    Option(
        metavar="LOW HIGH", help='Where spots are seen, above the lowest point: "0 nm" "150 nm" for TIRF.'
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
