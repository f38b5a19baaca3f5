"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from hawkax.core.errors import InputError


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block finishes."""
    target = check_writable(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _private_file(scratch, 0o600 if target.exists() else 0o666) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            with contextlib.suppress(AttributeError, PermissionError):
                os.chown(scratch, -1, target.stat().st_gid)
            # The group's rights must not pass to another group.
            same = scratch.stat().st_gid == target.stat().st_gid
            scratch.chmod(target.stat().st_mode & (0o777 if same else 0o707))
        os.replace(scratch, target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, scratch, str(scratch)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def _private_file(name: Path, mode: int) -> Iterator[BinaryIO]:
    """Where the system allows, it has no name until it is whole, so a kill leaves nothing."""

    def named() -> BinaryIO:
        return open(name, "xb", opener=lambda path, flags: os.open(path, flags, mode))

    try:
        number = os.open(name.parent, os.O_TMPFILE | os.O_RDWR, mode)
    except (AttributeError, OSError):
        with named() as file:
            yield file
        return
    with open(number, "w+b") as file:
        yield file
        try:  # given any descriptor, Python follows the link
            os.link(f"/proc/self/fd/{number}", name, src_dir_fd=number)
        except OSError:
            file.seek(0)
            with named() as copy:
                shutil.copyfileobj(file, copy)
                copy.flush()
                os.fsync(copy.fileno())


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to, if it could be written."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device; give a file name")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: it is read-only; give another name")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write {path}: no permission to write in its folder")
    return target
