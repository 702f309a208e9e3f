"""Running a long command: where it computes, and keeping its work until the result is saved."""

import contextlib
import errno
import sys
import time
from collections.abc import Iterator
from pathlib import Path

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
        stack.enter_context(_alone(unfinished / f"{folder.name}.lock", folder))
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


@contextlib.contextmanager
def _alone(lock: Path, folder: Path) -> Iterator[None]:
    """Wait for another run of the same job, where the file system can tell that there is one.

    The lock only spares double work: every file appears whole, so two runs harm nothing. Lock
    libraries fall back on a file's existence, which a killed job on another node holds for ever.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            # The file stays: removing it would let a third run past one that is waiting.
            file = stack.enter_context(lock.open("ab")).fileno()
            if not _take(file):
                console.notify([f"Another run is making {folder}; waiting for it."])
                while not _take(file):
                    time.sleep(0.1)
        yield


def _take(file: int) -> bool:
    """False while another process holds the lock. The system frees it when that one ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise
    return True
