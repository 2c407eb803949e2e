"""Write a file so that a failure leaves the old one as it was."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a path to write to, with the same extension, which becomes `path` if the block succeeds.

    An old file's mode is kept, and a symbolic link is followed.
    """
    path, target = Path(path), Path(os.path.realpath(path))
    if path.exists() and not path.is_file():  # A pipe or a device has no contents to keep.
        yield path
        return
    if exists := path.exists():
        path.open("ab").close()  # A rename would replace even a read-only file.
    draft = target.with_name(f".{secrets.token_hex(8)}{path.suffix}")
    try:
        draft.touch(0o600 if exists else 0o666, exist_ok=False)
    except OSError as error:
        if not (exists and isinstance(error, PermissionError)):
            raise OSError(error.errno, error.strerror, str(path)) from None
    if not draft.exists():  # The file may be written, but its folder may not.
        yield path
        return
    try:
        yield draft
        with draft.open("ab") as stream:
            os.fsync(stream.fileno())  # Some file systems report a full disk only now.
        if exists:
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
