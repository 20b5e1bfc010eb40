"""From the `client` argument of an operation to a runner."""

import sys
from typing import TYPE_CHECKING, TypeAlias

from daskjl.errors import InputError
from daskjl.execution.progress import ProgressCallback, progress_for
from daskjl.execution.runner import Runner
from daskjl.execution.threads import ThreadRunner

if TYPE_CHECKING:
    from distributed import Client

ClientLike: TypeAlias = "Client | Runner | None"


def runner_for(client: ClientLike, progress: ProgressCallback | None = None) -> Runner:
    """None means the current Dask client, else this process's threads. A runner keeps its own progress by default."""
    runner = client if isinstance(client, Runner) else _runner(client)
    if runner is not client or progress is not None:
        runner.progress = progress_for(progress)
    return runner


def _runner(client: "Client | None") -> Runner:
    # There can be no client unless someone has imported distributed, which is slow.
    if client is None and "distributed" not in sys.modules:
        return ThreadRunner()

    from distributed import Client

    from daskjl.execution.distributed import DaskRunner

    if client is None:
        try:
            client = Client.current()
        except ValueError:
            return ThreadRunner()
    if not isinstance(client, Client):
        raise InputError(f"client must be a dask.distributed.Client or None, not {type(client).__name__}.")
    return DaskRunner(client)
