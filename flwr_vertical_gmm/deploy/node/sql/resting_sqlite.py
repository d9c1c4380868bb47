"""Reading a SQLite database in WAL mode from a folder that the node may not write.

While a writer has it open, SQLite reads it through the writer's -wal and -shm files. When the last
writer leaves, those go, and a reader cannot make them. The file can then be read only as
`immutable`, without locks, so such a reading counts only if the file has stayed as it was.

Nothing here opens the file: closing it would drop the locks of this process's other connections.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import urlsplit
from urllib.request import url2pathname

if TYPE_CHECKING:
    from sqlalchemy import URL

T = TypeVar("T")

_NO_SIDE_FILES = {
    "SQLITE_CANTOPEN",
    "SQLITE_READONLY_CANTINIT",
    "SQLITE_READONLY_DIRECTORY",
    "SQLITE_READONLY_RECOVERY",
}
# File systems stamp a change to within one of these, the longer if they keep whole seconds.
_FINE_TICK, _COARSE_TICK = 0.02, 2.0


class NotAtRestError(Exception):
    """The file changed while it was read, or a part of the database lies beside it."""


def lacks_side_files(error: Exception) -> bool:
    return getattr(getattr(error, "orig", None), "sqlite_errorname", None) in _NO_SIDE_FILES


def read_at_rest(url: "URL", read: Callable[["URL"], T]) -> T:
    """Call `read` with a URL that takes no locks, and vouch for what it gives."""
    name = url.database or ""
    path = Path(url2pathname(urlsplit(name).path) if "uri" in url.query else name).resolve()
    before = _stamp(path)
    # After this pause, no change can have the same time as the last one.
    time.sleep(_FINE_TICK if before[0] % 10**9 else _COARSE_TICK)
    if any(_has_content(Path(f"{path}-{ending}")) for ending in ("wal", "journal")):
        raise NotAtRestError
    unlocked = url.set(database=path.as_uri())
    try:
        return read(unlocked.update_query_dict({"uri": "true", "mode": "ro", "immutable": "1"}))
    finally:
        if _stamp(path) != before:  # An error may come of a torn page, so it does not count either.
            raise NotAtRestError from None


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        found = path.stat()
    except OSError:
        raise NotAtRestError from None
    return found.st_ctime_ns, found.st_mtime_ns, found.st_size, found.st_ino


def _has_content(path: Path) -> bool:
    try:
        return path.stat().st_size > 0
    except FileNotFoundError:
        return False
