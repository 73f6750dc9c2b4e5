"""Writing a file so that a failure leaves the old one whole."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from data_prep.errors import InputError


def _keep_access(draft: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):
            with suppress(OSError):
                os.chown(draft, owner, old.st_gid)
                break
    os.chmod(draft, stat.S_IMODE(old.st_mode))


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: int | None = None) -> Iterator[BinaryIO]:
    """Without `mode`, a file that is replaced keeps its permissions, and one that is read-only is left alone."""
    try:
        target = Path(os.path.expanduser(path)).resolve()
        draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
        old = target.stat() if target.exists() else None
        if old and not stat.S_ISREG(old.st_mode):
            raise OSError(0, "it is not a regular file")
        if old and mode is None and not os.access(target, os.W_OK):
            raise OSError(0, "it is read-only")
        try:
            created = mode or (0o600 if old else 0o666)
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, created)) as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if old and mode is None:
                _keep_access(draft, old)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Check the folder and its free space.") from error
