"""A node's state for one session, in its own files. Flower's context can lose large states.

A step's large arrays and reply are written first, and then the journal that names them. A crash
leaves the old step or the new one, and a reply leaves the node only once its step is on disk.
The folder is synced once a step, with the journal. One that names a lost file counts as damaged.
"""

import shutil
from collections.abc import Callable, Iterator, MutableMapping
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import Kind, RefusalError
from flwr_vertical_gmm.federation import packets
from flwr_vertical_gmm.files import atomic_writer, make_folder, sync_folder, write_atomically

_JOURNAL = "journal"
# Smaller arrays stay in the journal, since each file costs a sync to the disk.
_INLINE_BYTES = 1 << 13
# In the journal, it marks an array that lies in its key's file.
_IN_FILE = "array at"
_step_file = partial(atomic_writer, private=True, durable=False)


class SessionState(MutableMapping[str, Any]):
    """The session's memory, with the last step that the node answered.

    Attributes:
        request: The digest of that step's request.
    """

    def __init__(self, folder: Path, session: str = "") -> None:
        self._folder, self.session = folder, session
        self.step, self.step_name, self.request, self._reply_size = 0, "", b"", 0
        self._reply: bytes | None = None
        self._values: dict[str, Any] = {}
        self._changed: set[str] = set()
        self._files: dict[str, tuple[str, int]] = {}

    @classmethod
    def load(cls, folder: Path) -> "SessionState":
        state = cls(folder)
        try:
            content = (folder / _JOURNAL).read_bytes()
        except FileNotFoundError:
            return state
        if (journal := wire.if_intact(content)) is None:
            raise _damaged()
        state.session, state.step, state.step_name, state.request, state._reply_size = journal[
            "last"
        ]
        state._values, state._files = journal["values"], journal["files"]
        return state

    def commit(self, step_name: str, request: bytes, reply: bytes) -> None:
        """Record the next step."""
        self.step, self.step_name, self.request = self.step + 1, step_name, request
        self._reply, self._reply_size = reply, len(reply)
        make_folder(self._folder, private=True)
        while self._changed:
            self._put_aside(self._changed.pop())
        with _step_file(self._reply_path) as file:
            file.write(reply)
        last = [self.session, self.step, step_name, request, len(reply)]
        journal = {"last": last, "values": self._values, "files": self._files}
        write_atomically(self._folder / _JOURNAL, wire.with_checksum(journal), private=True)
        needed = {_JOURNAL, self._reply_path.name, *(name for name, *_ in self._files.values())}
        for path in self._folder.iterdir():
            if path.name not in needed:
                path.unlink()

    def erase(self) -> None:
        if self._folder.exists():
            shutil.rmtree(self._folder)
            sync_folder(self._folder.parent)

    @property
    def reply_parts(self) -> int:
        return packets.count_parts(self._reply_size)

    def reply_part(self, part: int) -> bytes:
        if self._reply is not None:
            return packets.part_of(self._reply, part)
        if not part:  # A repeat. The first try may have died between the journal and its sync.
            sync_folder(self._folder)
        with _whole(self._reply_path, self._reply_size).open("rb") as file:
            file.seek(part * packets.PART_BYTES)
            return file.read(min(self._reply_size, packets.PART_BYTES))

    def keep_request_part(self, part: int, body: bytes) -> None:
        with _step_file(self._request_path(part)) as file:
            file.write(body)

    def request_parts(self, count: int) -> list[bytes]:
        paths = (_whole(self._request_path(part), packets.PART_BYTES) for part in range(count))
        return [path.read_bytes() for path in paths]

    def __getitem__(self, key: str) -> Any:
        if key not in self._files:
            return self._values[key]
        name, size = self._files[key]
        mapped = np.memmap(_whole(self._folder / name, size), mode="r")
        return _with_arrays(
            self._values[key],
            lambda at: np.ndarray(at["shape"], at["dtype"], mapped, at[_IN_FILE]),
        )

    def __setitem__(self, key: str, value: Any) -> None:
        self._files.pop(key, None)
        self._values[key] = value
        self._changed.add(key)

    def __delitem__(self, key: str) -> None:
        del self._values[key]
        self._files.pop(key, None)
        self._changed.discard(key)

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def clear(self) -> None:
        self._values, self._files, self._changed = {}, {}, set()

    def _put_aside(self, key: str) -> None:
        """Move the value's arrays to one file, unless the journal can hold them."""
        arrays: list[NDArray[Any]] = []
        _with_arrays(self._values[key], arrays.append)
        small = sum(each.nbytes for each in arrays) <= _INLINE_BYTES
        if small and all(each.dtype.str in wire.DTYPES for each in arrays):
            return
        with _step_file(path := self._folder / f"{self._prefix}-{key}") as file:

            def written(array: NDArray[Any]) -> wire.Fields:
                place = {_IN_FILE: file.tell(), "dtype": array.dtype.str, "shape": array.shape}
                file.write(np.ascontiguousarray(array).ravel().view(np.uint8).data)
                file.write(bytes(64 - file.tell() % 64))  # Aligned, and never an empty file.
                return place

            self._values[key] = _with_arrays(self._values[key], written)
            self._files[key] = path.name, file.tell()

    @property
    def _prefix(self) -> str:
        return f"{sha256(self.session.encode()).hexdigest()[:8]}-{self.step}"

    @property
    def _reply_path(self) -> Path:
        return self._folder / f"{self._prefix}-reply"

    def _request_path(self, part: int) -> Path:
        return self._folder / f"{self._prefix}-next-{part}"


def _with_arrays(value: Any, change: Callable[[Any], Any]) -> Any:
    """`value`, with each array in it changed, or each mark that stands for one."""
    is_mark = isinstance(value, dict) and isinstance(value.get(_IN_FILE), int)
    if is_mark or isinstance(value, np.ndarray):
        return change(value)
    if isinstance(value, dict):
        return {key: _with_arrays(each, change) for key, each in value.items()}
    return [_with_arrays(each, change) for each in value] if isinstance(value, list) else value


def _whole(path: Path, size: int) -> Path:
    if not path.is_file() or path.stat().st_size != size:
        raise _damaged()
    return path


def _damaged() -> RefusalError:
    return RefusalError(
        "One of its state files is damaged or missing. "
        "Resume the run: that shares the data afresh.",
        kind=Kind.INTERRUPTED,
    )
