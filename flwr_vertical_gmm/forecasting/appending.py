"""Adding to the ends of some files, all or nothing, at a cost that does not grow with them.

A journal beside them holds their sizes while they are written. If it is still there later, the
writer died, and the files are cut back to those sizes.
"""

import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from flwr_vertical_gmm.files import remove, sync_folder, write_atomically

_CHUNK = 1 << 16


def append_together(additions: Mapping[Path, bytes]) -> None:
    """The journal lies beside the first file. A last line that was never ended is ended first."""
    paths = list(additions)
    sizes = [path.stat().st_size if path.exists() else 0 for path in paths]
    write_atomically(_journal(paths), json.dumps(sizes))
    try:
        for (path, content), size in zip(additions.items(), sizes, strict=True):
            if content:
                _append(path, content, size)
    except BaseException:
        with suppress(OSError):
            recover(paths)
        raise
    remove(_journal(paths))


def recover(paths: Sequence[Path]) -> None:
    """Undo an `append_together` of these files that did not finish."""
    if not _journal(paths).exists():
        return
    for path, size in zip(paths, json.loads(_journal(paths).read_bytes()), strict=True):
        if not size:
            remove(path)
        elif path.exists() and path.stat().st_size > size:
            with path.open("r+b") as file:
                file.truncate(size)
                os.fsync(file.fileno())
    remove(_journal(paths))


def settled_bytes(path: Path) -> int:
    """The most of the file that may be read. The rest is being added, or its writer died."""
    try:
        return int(json.loads(_journal([path]).read_bytes())[0])
    except (FileNotFoundError, NotADirectoryError):
        return sys.maxsize


def lines_backwards(path: Path) -> Iterator[list[str]]:
    """The file's lines in batches, from its end. What is still being appended is left out."""
    with path.open("rb") as file:
        end, rest = min(file.seek(0, os.SEEK_END), settled_bytes(path)), b""
        while end:
            start = file.seek(max(end - _CHUNK, 0))
            text, end = file.read(end - start) + rest, start
            rest, _, text = text.partition(b"\n") if start else (b"", b"", text)
            if lines := [line for line in text.decode(errors="replace").splitlines() if line]:
                yield lines


def _append(path: Path, content: bytes, size: int) -> None:
    with path.open("a+b") as file:
        file.seek(max(size - 1, 0))
        file.write(content if file.read(1) in (b"", b"\n") else b"\n" + content)
        file.flush()
        os.fsync(file.fileno())
    if not size:
        sync_folder(path.parent)


def _journal(paths: Sequence[Path]) -> Path:
    return paths[0].with_name(f".{paths[0].name}.appending")
