"""Running a job's pieces on a Dask cluster.

A worker imports this module first, so it must not import JAX before the process is configured.
"""

import concurrent.futures
import io
import itertools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import attnfit
from attnfit.compute.process import configure_process
from attnfit.errors import InputError
from attnfit.progress import silent

CONNECT_SECONDS = 5


def connect(address: str) -> Any:
    """A Dask `Client` for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Run `pip install ".[cluster]"` in the project\'s folder.'
        ) from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # pyright: ignore[reportArgumentType]
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({error}). Start one with `dask scheduler` "
            "and give the address that it prints, or leave out --scheduler."
        ) from None


def run_on_cluster(
    client: Any, waiting: dict[int, Callable[[], Any]], device: str
) -> Iterator[tuple[int, Any]]:
    """Each piece's index and result as it finishes. Dask reruns those of a worker that dies."""
    from distributed import KilledWorker, wait

    running: dict[Any, int] = {}
    queue, run = iter(waiting.items()), _portable_runner(attnfit.__version__, device)
    try:
        while True:
            # Only a few pieces at a time are built and sent, which keeps memory flat.
            room = 2 * max(1, sum(client.nthreads().values())) - len(running)
            for index, build in itertools.islice(queue, max(room, 0)):
                running[client.submit(run, _packed(build()), pure=False)] = index
            if not running:
                return
            try:
                waited: Any = wait(list(running), timeout=5, return_when="FIRST_COMPLETED")
            except TimeoutError:
                continue  # more workers may have joined
            for future in waited.done:
                refusal, result = future.result()
                if refusal:
                    raise InputError(refusal)
                yield running.pop(future), result
    except (KilledWorker, concurrent.futures.CancelledError, OSError) as error:
        raise InputError(
            f"The cluster dropped the job ({type(error).__name__}). Check that the scheduler runs "
            "and that the workers have enough memory, then repeat the command to go on."
        ) from None
    finally:
        for future in running:
            future.release()


def _portable_runner(version: str, device: str) -> Callable[[bytes], tuple[str, Any]]:
    """A function that travels by value, so that it can speak up on a worker without attnfit."""

    def run(packed: bytes) -> tuple[str, Any]:
        import importlib

        try:
            found = importlib.import_module("attnfit").__version__
        except ImportError:
            found = "no attnfit"
        if found != version:
            remedy = f"Install attnfit {version} on every worker, and restart them."
            return f"A worker has {found}, and this program is {version}. {remedy}", None
        return "", importlib.import_module("attnfit.compute.cluster").run_packed(packed, device)

    return run


def run_packed(packed: bytes, device: str) -> Any:
    configure_process()
    from attnfit.compute.devices import using_device

    with using_device(device):
        return pickle.loads(packed)(silent)


def _packed(piece: Any) -> bytes:
    import cloudpickle
    from equinox import Module

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, Module) and type(obj).__module__ == "__main__":
                raise InputError(
                    f"{type(obj).__name__} is defined in this script or notebook, where workers "
                    "cannot find it. Put it in a file of its own and give it as 'file.py:Class'."
                )
            return super().reducer_override(obj)

    Pickler(file := io.BytesIO()).dump(piece)
    return file.getvalue()
