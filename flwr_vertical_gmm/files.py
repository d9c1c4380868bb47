"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

_LONGEST_NAME = 100
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul"} | {
    f"{port}{number}" for port in ("com", "lpt") for number in range(1, 10)
}


@contextmanager
def atomic_writer(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path` once the block ends without an error.

    A private file is readable by its owner alone, from its first byte.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(8).hex()}.part")
    mode = 0o600 if private else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, *, private: bool = False) -> None:
    """Replace `path` with `content`; text is written as UTF-8."""
    with atomic_writer(path, private=private) as file:
        file.write(content.encode() if isinstance(content, str) else content)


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
