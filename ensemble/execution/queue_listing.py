"""What a batch queue says of the user's jobs."""

import getpass
import os
import re
import subprocess
from typing import NamedTuple

COMMANDS = {
    "slurm": ["squeue", "--all", "--noheader", "--format=%i|%P|%r", "--user"],  # hidden partitions too
    "pbs": ["qselect", "-u"],
}
# Slurm's reasons for which a job asks more than any one job may have. Waiting does not help.
_HOPELESS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit"
    r"|InvalidQOS|(Account|QOS)NotAllowed|QOSMin\w+|(QOS|Assoc)Max\w+Per(Job|Node)(Limit)?"
)


class Listed(NamedTuple):
    reason: str  # why it waits; empty if it runs, or the queue does not say
    is_hopeless: bool


def listed_jobs(kind: str) -> dict[str, Listed] | None:
    """Return the user's jobs by their numbers.

    Return None if this kind of queue cannot be asked, or is too busy to answer.
    """
    if kind not in COMMANDS:
        return None
    try:
        command = [*COMMANDS[kind], getpass.getuser()]
        answer = subprocess.run(command, capture_output=True, check=True, timeout=20, env=plain_environment())
    except (OSError, KeyError, subprocess.SubprocessError):
        return None
    lines = re.findall(r"^ *(\d+)(?:\|(.*?)\|(.*))?", answer.stdout.decode(errors="replace"), re.MULTILINE)
    return {
        # A job for several partitions shows the reason of just one.
        number: Listed(
            reason.removeprefix("None"), "," not in partitions and bool(_HOPELESS.fullmatch(reason))
        )
        for number, partitions, reason in lines
    }


def plain_environment() -> dict[str, str]:
    """Return the environment without the user's filters, which would hide our jobs from Slurm's tools."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
