"""Acting as the user who owns a party's folder, so that its service can use every file."""

import os
import shlex
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.notices import Caution

_ROOT = 0
_START_SECONDS = 60


class User(NamedTuple):
    name: str
    id: int
    group: int
    groups: list[int]
    home: str

    @classmethod
    def of(cls, user: int, group: int) -> "User":
        """`group` is for a user whom the system does not list, as is common in a container."""
        import pwd  # Windows has none.

        try:
            entry = pwd.getpwuid(user)
        except KeyError:
            return cls(str(user), user, group, [], "/")
        groups = os.getgrouplist(entry.pw_name, entry.pw_gid)
        return cls(entry.pw_name, user, entry.pw_gid, groups, entry.pw_dir)

    def can_run_this_package(self) -> bool:
        """Modules are imported as they are needed, so a command could otherwise fail half-way."""
        command = [sys.executable, "-P", "-c", "import flwr_vertical_gmm, typer"]
        with suppress(OSError, subprocess.SubprocessError):
            return not subprocess.run(
                command,
                user=self.id,
                group=self.group,
                extra_groups=self.groups,
                capture_output=True,
                timeout=_START_SECONDS,
            ).returncode
        return False

    def become(self) -> None:
        """For the rest of the process, with no way back."""
        os.setgroups(self.groups)
        os.setgid(self.group)
        os.setuid(self.id)
        os.environ.update(HOME=self.home, USER=self.name, LOGNAME=self.name)


def act_as_owner(folder: Path, tell: Callable[[str], None]) -> None:
    """Root becomes the owner of `folder`, and any other user but the owner is refused.

    A folder that root is yet to make goes to the owner of the one that it lies in.
    """
    if os.name != "posix":
        return
    folder = folder.absolute()
    nearest = next(filter(os.path.exists, (folder, *folder.parents)))
    status, own = nearest.stat(), User.of(os.geteuid(), os.getegid())
    if status.st_uid == own.id or not nearest.is_dir() or _maker_in(nearest) == status.st_uid:
        return
    owner = User.of(status.st_uid, status.st_gid)
    is_new = nearest != folder and os.access(nearest, os.X_OK)
    if own.id != _ROOT:
        if not is_new:
            raise InputError(
                f"{nearest} belongs to the user {owner.name}, and this is {own.name}. Run the "
                f"command as {owner.name} or with sudo. If {folder} is meant for {own.name} "
                f"alone, run: {chown_command(folder, own.name)}"
            )
    elif {key.lstat().st_uid for key in folder.glob("*.key")} == {_ROOT}:
        tell(
            Caution(
                f"{folder} belongs to the user {owner.name}, but its keys to root, so only root "
                f"can use it. To change that: {chown_command(folder, owner.name)}"
            )
        )
    elif owner.can_run_this_package():
        owner.become()
        tell(f"Acting as the user {owner.name}, who owns {nearest}.")
    elif not is_new:
        raise InputError(
            f"{folder} belongs to the user {owner.name}, who cannot run {sys.executable} with this "
            "package, and could not use the files that root would make. Install Python and the "
            f"package where {owner.name} can read them, such as in /opt/vgmm."
        )


def chown_command(folder: Path, user: str) -> str:
    return shlex.join(["sudo", "chown", "-R", user, str(folder)])


def _maker_in(folder: Path) -> int | None:
    """Who gets a new file. Some shared file systems give every file to one user."""
    with suppress(OSError), TemporaryFile(dir=folder) as file:
        return os.fstat(file.fileno()).st_uid
    return None
