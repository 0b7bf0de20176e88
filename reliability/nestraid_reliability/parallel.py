"""Where tasks run: on all local cores, or on a Dask cluster. The results come in the tasks' order either way."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nestraid.errors import NestraidError

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
_PATIENCE_SECONDS = 10


@contextlib.contextmanager
def mapping(scheduler: str | None = None) -> Iterator[Mapper]:
    if not scheduler:
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:  # The compiled simulation frees the GIL.
            yield lambda function, tasks: list(pool.map(function, tasks))
        return
    try:
        from distributed import Client
    except ImportError:
        raise NestraidError(f"--scheduler needs Dask: {sys.executable} -m pip install distributed") from None
    with contextlib.ExitStack() as stack:
        try:
            client = stack.enter_context(Client(scheduler, timeout=_PATIENCE_SECONDS, set_as_default=False))
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except (OSError, ValueError) as error:
            raise NestraidError(f"no Dask scheduler with workers answers at {scheduler}: {error}") from None

        def on_cluster(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
            try:
                return list(client.gather([client.submit(function, task, pure=False) for task in tasks]))
            except ImportError as error:
                raise NestraidError(f"the workers need nestraid installed: {error}") from None

        yield on_cluster
