"""Writing files so that a crash leaves the old content or the new, never a part.

A file's name is kept in its folder. Until that is synced, a power cut can undo a rename or a
deletion, even though the file itself was synced.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

_LONGEST_NAME = 100
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(1, 10)
}
# Windows cannot open a folder, and some network and shared file systems cannot sync one.
_CANNOT_SYNC = {errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.EROFS}
_CANNOT_SYNC |= {errno.ENOTSUP, errno.EOPNOTSUPP}


@contextmanager
def atomic_writer(path: Path, *, private: bool = False, durable: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once the block ends without an error.

    A private file is readable by its owner alone, from its first byte. One that is not
    `durable` is safe from a power cut only once its folder is next synced.
    """
    make_folder(path.parent)
    draft = path.with_name(f".{os.urandom(8).hex()}.part")
    mode = 0o600 if private else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        if durable:
            sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, *, private: bool = False) -> None:
    """Replace `path` with `content`; text is written as UTF-8."""
    with atomic_writer(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def move(source: Path, target: Path) -> None:
    """Rename a file or a folder for good. It replaces a file at `target`, whose folder is made."""
    make_folder(target.parent)
    source.replace(target)
    sync_folder(target.parent)
    if source.parent != target.parent:
        sync_folder(source.parent)


def remove(path: Path) -> None:
    """Delete a file for good, if it is there."""
    try:
        path.unlink()
    except FileNotFoundError:
        return
    sync_folder(path.parent)


def make_folder(folder: Path, *, private: bool = False) -> None:
    """Make a folder and its parents for good, if they are missing. Only the last is private."""
    new = list(takewhile(lambda each: not each.is_dir(), (folder, *folder.parents)))
    if new:
        folder.mkdir(mode=0o700 if private else 0o777, parents=True, exist_ok=True)
    for each in new:
        sync_folder(each.parent)


def sync_folder(folder: Path) -> None:
    """Put the folder's names on the disk, where the system can. A failing disk raises."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def file_name(name: str) -> str:
    """Turn a farm's name into one harmless path component, distinct for distinct names."""
    safe = "".join(
        letter if letter.isalnum() or letter in " -_." else quote(letter, safe="")
        for letter in name
    )
    if safe[:1] in ". -" or safe.split(".")[0].lower() in _WINDOWS_DEVICES:
        safe = _escaped(safe[:1]) + safe[1:]
    if safe[-1:] in ". ":
        safe = safe[:-1] + _escaped(safe[-1:])
    if len(safe.encode()) > _LONGEST_NAME:
        start = safe.encode()[: _LONGEST_NAME - 17].decode(errors="ignore")
        safe = f"{start}~{sha256(name.encode()).hexdigest()[:16]}"
    return safe


def _escaped(letter: str) -> str:
    return "".join(f"%{byte:02X}" for byte in letter.encode()) or "%"
