"""Running a long command: where it computes, and keeping its work until the result is saved."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from attnfit.cli import console
from attnfit.compute.devices import using_device
from attnfit.compute.work import Compute
from attnfit.files import writable_folder
from attnfit.progress import Progress


@contextlib.contextmanager
def job(folder: Path, device: str, scheduler: str | None) -> Iterator[tuple[Compute, Progress]]:
    """Compute and save inside this. If it is left early, the same command resumes the work."""
    with contextlib.ExitStack() as stack:
        client = None
        if scheduler is None:
            stack.enter_context(using_device(device))
        else:
            from attnfit.compute.cluster import connect

            client = stack.enter_context(connect(scheduler))
        unfinished = writable_folder(writable_folder(folder.parent) / ".unfinished")
        # The lock file stays: removing it would let a third run past one that is waiting.
        lock = FileLock(unfinished / f"{folder.name}.lock")
        try:
            stack.enter_context(lock.acquire(timeout=0))
        except Timeout:
            console.notify([f"Another run is making {folder}; waiting for it."])
            stack.enter_context(lock.acquire())
        compute = Compute(device, client, unfinished / folder.name)
        if (unfinished / folder.name).exists():
            console.notify(["Going on from the work that an earlier run saved."])
        try:
            with console.progress_bar() as progress:
                yield compute, progress
        except KeyboardInterrupt:
            console.notify(["Stopped. Finished work is kept; repeat the command to go on."])
            raise
        compute.forget()
