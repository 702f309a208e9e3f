"""The folder that keeps compiled programs between runs. Losing any of it costs only time."""

import contextlib
import hashlib
import os
import uuid
import zlib
from pathlib import Path

from attnfit.compute.process import cache_folder

MEGABYTES = 1000
"""The folder's limit, unless `ATTNFIT_CACHE_MB` gives another."""


def read(name: str) -> bytes | None:
    """The entry, or None if it is missing or damaged; the next `write` then replaces it."""
    path = _folder() / name
    try:
        saved = path.read_bytes()
    except OSError:
        return None
    if saved[:32] != _checksum(name, saved[32:]):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(saved[32:])


def write(name: str, content: bytes) -> None:
    """Keep `content` if the disk allows. It needs no lock, since an entry appears whole."""
    packed, partial = zlib.compress(content, 1), _folder() / f"{uuid.uuid4().hex}.partial"
    with contextlib.suppress(OSError):
        # Entries are machine code, so they are for their owner alone.
        _folder().mkdir(0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(_checksum(name, packed) + packed)
            partial.replace(_folder() / name)
        finally:
            partial.unlink(missing_ok=True)
        _prune()


def _prune() -> None:
    """Remove the entries that were used longest ago, until the rest fit the limit."""
    wanted = os.environ.get("ATTNFIT_CACHE_MB", "")
    room, entries = 10**6 * (int(wanted) if wanted.isdecimal() else MEGABYTES), []
    for path in _folder().iterdir():
        with contextlib.suppress(OSError):  # another run may be pruning too
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            path.unlink(missing_ok=True)


def _folder() -> Path:
    return cache_folder() / "attnfit-programs"


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()
