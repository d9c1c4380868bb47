"""What the server app does with real nodes: one task for each run."""

import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from filelock import FileLock
from flwr.app import Context
from flwr.serverapp import Grid

from flwr_vertical_gmm.deploy.coordinator import doorbell, fit_task, forecast_task
from flwr_vertical_gmm.deploy.coordinator.folder import CoordinatorFolder
from flwr_vertical_gmm.deploy.coordinator.post import Post
from flwr_vertical_gmm.deploy.coordinator.run import Run
from flwr_vertical_gmm.deploy.coordinator.run_notes import RunNotes
from flwr_vertical_gmm.errors import InputError, Kind, VgmmError

TASKS: dict[str, Callable[[Run], None]] = {
    "fit": fit_task.fit,
    "resume": fit_task.fit,
    "refit": fit_task.fit,
    "forecast": forecast_task.forecast,
    "follow": forecast_task.follow,
}


def serve(grid: Grid, context: Context, path: Path) -> None:
    if not (path.is_absolute() and path.is_dir()):
        raise InputError(
            f"The machine that runs the ServerApp has no folder {path}. Put the coordinator's "
            "folder there, and give its full path as run.folder."
        )
    folder = CoordinatorFolder(path)
    notes = RunNotes(folder.runs, context.run_id)
    gateway = int(os.environ.get(doorbell.PORT_VARIABLE, 0))
    with FileLock(notes.alive), closing(doorbell.Doorbell(gateway)) as bell:
        notes.add("began")
        try:
            run = Run(Post(grid, bell), folder, notes, context.run_config)
            if run.task not in TASKS:
                raise InputError(f"run.task cannot be {run.task!r}. Give {', '.join(TASKS)}.")
            TASKS[run.task](run)
        except Exception as error:
            kind = error.kind if isinstance(error, VgmmError) else Kind.OTHER
            notes.add("error", [_explained(error, context.run_id), kind])
            raise
        notes.add("done")


def _explained(error: Exception, run_id: int) -> str:
    if isinstance(error, VgmmError):
        return str(error)
    if isinstance(error, OSError):
        return f"The coordinator could not read or write a file: {error}."
    return f"The run failed with {error!r}. `flwr log {run_id}` shows where."
