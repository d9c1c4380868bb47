"""`tracking.npz`, beside a live farm's forecasts: its tracks from one forecast to the next."""

import logging
from pathlib import Path

import numpy as np

from flwr_vertical_gmm.errors import DamagedFileError
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.tracking import Issued, Track, Tracks
from flwr_vertical_gmm.formats import ARRAYS, Format

FILE_NAME = "tracking.npz"
_FORMAT = Format("file of tracks", 1, "Delete it.", ARRAYS, private=True)
_LOG = logging.getLogger(__name__)


def save_tracks(forecast_file: Path, tracks: Tracks) -> None:
    arrays = {
        f"{name}.{key}": array
        for name, track in tracks._asdict().items()
        for key, array in _arrays(track).items()
    }
    _FORMAT.write(forecast_file.with_name(FILE_NAME), arrays)


def load_tracks(forecast_file: Path) -> Tracks | None:
    """None if there are none. A damaged file must not stop the forecasts, so it counts as none."""
    try:
        with _FORMAT.opened(path := forecast_file.with_name(FILE_NAME)) as arrays:
            return Tracks(*(_track(name, arrays) for name in Tracks._fields))
    except DamagedFileError:
        _LOG.warning("%s is damaged, so tracking starts again from the model.", path)
        return None
    except FileNotFoundError:
        return None


def running_scores(forecast_file: str | Path) -> tuple[float | None, float | None]:
    """The farm's recent gain by joining, and its coverage. None where not yet known."""
    tracks = load_tracks(Path(forecast_file))
    return (None, None) if tracks is None else (tracks.gain, tracks.coverage)


def _arrays(track: Track) -> Arrays:
    return {
        "subject": np.array(track.subject),
        "means": track.means,
        "scores": track.scores,
        "until": np.array([track.settled, track.latest]),
        **(track.waiting._asdict() if track.waiting else {}),
    }


def _track(name: str, arrays: Arrays) -> Track:
    subject, means, scores, until, *waiting = (
        arrays[f"{name}.{key}"] for key in ("subject", "means", "scores", "until", *Issued._fields)
    )
    return Track(str(subject), means, scores, Issued(*waiting), *until.tolist())
