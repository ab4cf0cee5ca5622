"""Compiled programs on disk, in a folder that is private, of limited size and free of damage.

It holds JAX's own entries, and those of `executables.py`. Both are named by hashes of all that they
depend on, so changed code never meets an old entry. JAX neither limits the folder nor writes over
a damaged entry. This module does both, and loads no JAX.
"""

import contextlib
import importlib
import os
import stat
import sys
import tempfile
import time
import zlib
from pathlib import Path

from jaxact.errors import InputError, require_count

_MOST_BYTES = 500_000_000
_ENTRIES = "*-cache"
_STAMP = "checked"  # an empty file: entries that last changed before its time are whole
_CLOCK_SLACK = 2.0  # seconds, the coarsest tick of a file system's times
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # JAX writes this format where Python has it, and else zlib's
_OWNER_ONLY = 0o700
_QUICKEST = 1  # of zlib's levels

_in_use: list[Path] = []


def folder_in_use() -> Path | None:
    """That of the latest `use_cache`."""
    return _in_use[-1] if _in_use else None


def read(name: str) -> bytes | None:
    """The content of an entry, or None if it is absent, damaged or another user's."""
    path = _in_use[-1] / f"{name}-cache"
    with contextlib.suppress(OSError, zlib.error), open(path, "rb") as file:
        is_own = not hasattr(os, "geteuid") or os.fstat(file.fileno()).st_uid == os.geteuid()
        return zlib.decompress(file.read()) if is_own else None
    return None


def write(name: str, content: bytes) -> None:
    """Atomically. A full disk or a lost folder only costs a later compilation."""
    with contextlib.suppress(OSError):
        handle, temporary = tempfile.mkstemp("-cache", "partial-", _in_use[-1])
        with os.fdopen(handle, "wb") as file:  # if this is cut short, `_tidy` removes the file
            file.write(zlib.compress(content, _QUICKEST))
        os.replace(temporary, _in_use[-1] / f"{name}-cache")


def remove(pattern: str) -> None:
    with contextlib.suppress(OSError):
        for entry in _in_use[-1].glob(pattern):
            entry.unlink(missing_ok=True)


def _make_private(folder: Path) -> None:
    """An entry is machine code, so none is kept that another user could have written."""
    folder.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
    if not hasattr(os, "geteuid"):  # on Windows the folder inherits its parent's permissions
        return
    status = folder.stat()
    if status.st_uid != os.geteuid():
        raise PermissionError(f"{folder} belongs to another user")
    folder.chmod(_OWNER_ONLY)
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        for entry in folder.glob(_ENTRIES):
            entry.unlink(missing_ok=True)


def _is_whole(content: bytes) -> bool:
    zstandard = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        codec = importlib.import_module(zstandard) if content.startswith(_ZSTANDARD) else zlib
        codec.decompress(content)
    except Exception:  # each codec has errors of its own
        return False
    return True


def _tidy(folder: Path, max_bytes: int) -> None:
    """Remove what is damaged, and past the limit the entries that were used longest ago."""
    stamp, began = folder / _STAMP, time.time() - _CLOCK_SLACK
    checked = stamp.stat().st_mtime if stamp.exists() else 0.0
    entries = []
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another process is tidying too
            status = entry.stat()
            has_changed = max(status.st_mtime, status.st_ctime) >= checked
            if has_changed and not _is_whole(entry.read_bytes()):
                entry.unlink()
            else:
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    room = max_bytes
    for _, size, entry in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began, began))


def _configure(option: str, value: str | int) -> None:
    """Set an option of JAX, whether it is loaded yet or not."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(option, value)
    else:
        os.environ[option.upper()] = str(value)


def use_cache(folder: str | Path | None = None, *, max_bytes: int = _MOST_BYTES) -> Path:
    """Keep compiled programs on disk, so that a later process need not trace or compile them.

    It holds for all of JAX in this process, and returns the folder of the entries. Only you can
    read it. Each call removes damaged entries, and the least recently used ones past `max_bytes`.
    The command line does this by itself.

    Args:
        folder: where to make that folder. By default in your cache folder, which on Linux is
            `~/.cache/jaxact`.
        max_bytes: the size that the entries are cut back to.
    """
    from platformdirs import user_cache_path

    require_count("max_bytes", max_bytes)
    parent = user_cache_path("jaxact") if folder is None else Path(folder).expanduser()
    entries = parent.absolute() / "jax"
    try:
        _make_private(entries)
        _tidy(entries, max_bytes)
    except OSError as error:
        raise InputError(f"cannot keep compiled programs in {entries}: {error}") from None
    _in_use[:] = [entries]
    _configure("jax_compilation_cache_dir", str(entries))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        _configure("jax_persistent_cache_min_compile_time_secs", 0)
    if "jax" in sys.modules:  # it looks for a cache once only
        from jax.experimental.compilation_cache.compilation_cache import reset_cache

        reset_cache()
    return entries
