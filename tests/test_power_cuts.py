"""What a power cut could undo: each change to a folder since that folder was last synced."""

import errno
import os
import sqlite3
import stat

import numpy as np
import pytest

from flwr_vertical_gmm import files
from flwr_vertical_gmm.federation.node.answer_book import AnswerBook
from flwr_vertical_gmm.federation.node.session_state import SessionState
from flwr_vertical_gmm.forecasting import appending


class Disk:
    """Notes each folder's names, and each file's size, as they were when it was last synced."""

    def __init__(self, root):
        self.root, self.kept, self.folder_syncs = root, {}, 0

    def sync(self, descriptor):
        status = os.fstat(descriptor)
        is_folder = stat.S_ISDIR(status.st_mode)
        self.folder_syncs += is_folder
        self.kept[status.st_ino] = names_in(descriptor) if is_folder else status.st_size

    def at_risk(self):
        return [
            path.relative_to(self.root).as_posix()
            for path in (self.root, *self.root.rglob("*"))
            if (self.kept.get(path.stat().st_ino) or None)
            != ((names_in(path) if path.is_dir() else path.stat().st_size) or None)
        ]


def names_in(folder):
    return {each.name: each.inode() for each in os.scandir(folder)}


@pytest.fixture
def disk(tmp_path, monkeypatch):
    disk = Disk(tmp_path)
    monkeypatch.setattr(os, "fsync", disk.sync)
    return disk


def test_a_write_a_move_and_a_removal_last(disk, tmp_path):
    ledger, moved = tmp_path / "new" / "node" / "ledger", tmp_path / "other" / "place" / "ledger"
    for content in ("old", "newer"):
        files.write_atomically(ledger, content)
        assert not disk.at_risk()
    files.move(ledger, moved)
    assert not disk.at_risk() and moved.read_text() == "newer"
    for _ in range(2):
        files.remove(moved)
        assert not disk.at_risk() and not moved.exists()


@pytest.mark.parametrize(
    ("call", "code"), [("open", errno.EACCES), ("fsync", errno.EINVAL), ("fsync", errno.ENOTSUP)]
)
def test_a_folder_that_cannot_be_synced_is_still_written(tmp_path, monkeypatch, call, code):
    refuse_folders(monkeypatch, call, code)
    files.write_atomically(tmp_path / "new" / "draft", "text")
    files.move(tmp_path / "new" / "draft", tmp_path / "ledger")
    assert (tmp_path / "ledger").read_text() == "text"


def test_a_failing_disk_is_not_taken_for_one_that_cannot_sync(tmp_path, monkeypatch):
    refuse_folders(monkeypatch, "fsync", errno.EIO)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        files.write_atomically(tmp_path / "ledger", "text")


def refuse_folders(monkeypatch, call, code):
    real = getattr(os, call)

    def refusing(target, *others, **named):
        if os.path.isdir(target):  # noqa: PTH112 (it may be a descriptor)
            raise OSError(code, os.strerror(code))
        return real(target, *others, **named)

    monkeypatch.setattr(os, call, refusing)


def test_appended_rows_last_and_so_does_their_undoing(disk, tmp_path, monkeypatch):
    paths = [tmp_path / "forecast.csv", tmp_path / "other" / "scenarios.csv"]
    files.make_folder(paths[1].parent)
    appending.append_together(dict.fromkeys(paths, b"row\n"))
    assert not disk.at_risk()
    with pytest.raises(FileNotFoundError):
        appending.append_together({paths[0]: b"more\n", tmp_path / "missing" / "file": b"more\n"})
    assert not disk.at_risk() and paths[0].read_bytes() == b"row\n"


def test_a_step_is_on_disk_after_one_sync_of_its_folder(disk, tmp_path):
    folder = tmp_path / "state" / "fit"
    state = SessionState(folder, "session")
    state.commit("first", b"", b"reply")
    assert not disk.at_risk()
    disk.folder_syncs = 0
    state.keep_request_part(0, b"part")
    state.update(masks=np.zeros(5000), shares=np.ones(5000))
    state.commit("second", b"", b"reply")
    assert names_in(folder).items() <= disk.kept[folder.stat().st_ino].items()
    assert disk.folder_syncs == 1
    state.erase()
    assert not disk.at_risk()


def test_a_repeated_reply_leaves_only_once_its_step_is_on_disk(disk, tmp_path, monkeypatch):
    with monkeypatch.context() as killed_before_the_sync:
        killed_before_the_sync.setattr(files, "sync_folder", lambda _: None)
        SessionState(tmp_path, "session").commit("first", b"", b"reply")
    assert disk.at_risk() == ["."]
    assert SessionState.load(tmp_path).reply_part(0) == b"reply"
    assert not disk.at_risk()


def test_the_answer_book_syncs_its_folder_and_needs_no_serialize(disk, tmp_path, monkeypatch):
    levels, connect = [], sqlite3.connect

    class Plain(sqlite3.Connection):
        serialize = None

        def close(self):
            levels.append(self.execute("PRAGMA synchronous").fetchone()[0])
            super().close()

    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, factory=Plain, **k))
    book = AnswerBook(path := tmp_path / "answers")
    book.create()
    assert not disk.at_risk() and list(tmp_path.iterdir()) == [path]
    assert path.stat().st_mode & 0o777 == 0o600
    book.record(np.array([[3600, 1, 1, 1]]), 3600, 1)
    assert levels[-1] == 3  # EXTRA
    assert book.count() == (1, 1)
