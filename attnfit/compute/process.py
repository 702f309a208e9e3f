"""Settings for a process that attnfit owns: the command line's, or a benchmark's."""

import gc
import os
import platform
import sys
import tempfile
from pathlib import Path

from platformdirs import user_cache_dir


def cache_folder() -> Path:
    return Path(os.environ.get("ATTNFIT_CACHE") or user_cache_dir("attnfit"))


def configure_process() -> None:
    """Tune the process, and keep JAX's own small programs too. JAX reads these at its import."""
    if "jax" in sys.modules:
        return
    gc.set_threshold(500_000)  # importing and tracing make many objects, and few are garbage
    flags = os.environ.get("XLA_FLAGS", "")
    if platform.machine().lower() in ("x86_64", "amd64") and "prefer_vector_width" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_prefer_vector_width=512".strip()
    if _takes_files(folder := cache_folder() / "compiled"):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def _takes_files(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
