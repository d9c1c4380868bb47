"""A node's state for one session, in its own files. Flower's context can lose large states.

A step's arrays and reply are written first, and then the journal that names them. A crash leaves
the old step or the new one, and a reply leaves the node only once its step is on disk.
"""

import shutil
from collections.abc import Iterator, MutableMapping
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from flwr_vertical_gmm import wire
from flwr_vertical_gmm.errors import RefusalError
from flwr_vertical_gmm.federation import packets
from flwr_vertical_gmm.files import atomic_writer, write_atomically

_JOURNAL = "journal"


class SessionState(MutableMapping[str, Any]):
    """The session's memory, with the last step that the node answered.

    Attributes:
        request: The digest of that step's request.
    """

    def __init__(self, folder: Path, session: str = "") -> None:
        self._folder, self.session = folder, session
        self.step, self.step_name, self.request, self._reply_size = 0, "", b"", 0
        self._values: dict[str, Any] = {}
        self._files: dict[str, tuple[str, str, list[int]]] = {}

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
        self._reply_size = len(reply)
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for key in [key for key, value in self._values.items() if isinstance(value, np.ndarray)]:
            array, name = self._values.pop(key), f"{self._prefix}-{key.encode().hex()}"
            with atomic_writer(self._folder / name, private=True) as file:
                file.write(np.ascontiguousarray(array).ravel().data)
            self._files[key] = (name, array.dtype.str, list(array.shape))
        write_atomically(self._reply_path, reply, private=True)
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

    @property
    def reply_parts(self) -> int:
        return packets.count_parts(self._reply_size)

    def reply_part(self, part: int) -> bytes:
        with _whole(self._reply_path, self._reply_size).open("rb") as file:
            file.seek(part * packets.PART_BYTES)
            return file.read(min(self._reply_size, packets.PART_BYTES))

    def keep_request_part(self, part: int, body: bytes) -> None:
        write_atomically(self._request_path(part), body, private=True)

    def request_parts(self, count: int) -> list[bytes]:
        paths = (_whole(self._request_path(part), packets.PART_BYTES) for part in range(count))
        return [path.read_bytes() for path in paths]

    def __getitem__(self, key: str) -> Any:
        if key in self._values:
            return self._values[key]
        name, dtype, shape = self._files[key]
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        path = _whole(self._folder / name, size)
        return np.asarray(
            np.memmap(path, dtype, "r", shape=tuple(shape)) if size else np.empty(shape, dtype)
        )

    def __setitem__(self, key: str, value: Any) -> None:
        self._files.pop(key, None)
        self._values[key] = value

    def __delitem__(self, key: str) -> None:
        del (self._values if key in self._values else self._files)[key]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._values, *self._files])

    def __len__(self) -> int:
        return len(self._values) + len(self._files)

    def clear(self) -> None:
        self._values, self._files = {}, {}

    @property
    def _prefix(self) -> str:
        return f"{sha256(self.session.encode()).hexdigest()[:8]}-{self.step}"

    @property
    def _reply_path(self) -> Path:
        return self._folder / f"{self._prefix}-reply"

    def _request_path(self, part: int) -> Path:
        return self._folder / f"{self._prefix}-next-{part}"


def _whole(path: Path, size: int) -> Path:
    if not path.is_file() or path.stat().st_size != size:
        raise _damaged()
    return path


def _damaged() -> RefusalError:
    return RefusalError(
        "One of its state files is damaged or missing. Resume the run: that shares the data afresh."
    )
