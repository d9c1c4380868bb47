"""A farm corrects its forecasts by how its recent ones turned out. No message is involved.

An outcome is used from its own time on, so one long batch of issue times gives the same forecasts
as those times one by one. `corrections` has the arithmetic. A live farm keeps its tracks in
`tracking.npz`, beside its forecasts.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers
from flwr_vertical_gmm.errors import DamagedFileError
from flwr_vertical_gmm.farm_columns import Arrays
from flwr_vertical_gmm.forecasting.corrections import (
    KNOT_SCORES,
    Cases,
    Corrections,
    corrections,
    first_means,
    is_damaged,
    is_possible,
)
from flwr_vertical_gmm.forecasting.forecast import Block
from flwr_vertical_gmm.forecasting.scale import Scale, untied
from flwr_vertical_gmm.forecasting.series import Series, usable
from flwr_vertical_gmm.formats import ARRAYS, Format
from flwr_vertical_gmm.mixture.conditional import ConditionalMixture
from flwr_vertical_gmm.settings.layout import LayoutSettings

# The scores forget over so many outcomes, or at fine steps so many seconds.
_SCORE_MEMORY, _SCORE_SECONDS = 720, 15 * 86_400
# A day-ahead layout has one outcome a day, and a week of those can show a gain of -14 %.
_TELLING_DAYS, _LEAST_JUDGED = 7, 28
_LONGEST_WAIT = 7 * 86_400
_ALL_KNOTS = np.concatenate([-KNOT_SCORES[::-1], [0.0], KNOT_SCORES])
_NEVER = -(1 << 62)
TRACKING_FILE = "tracking.npz"
_FORMAT = Format("file of tracks", 1, "Delete it.", ARRAYS, private=True)
_LOG = logging.getLogger(__name__)


class Issued(NamedTuple):
    """Forecasts at n issue times for K horizons, as much of them as it takes to judge them later.

    `knots` (n, K, L) are the farm's own forecast, and the last three fields are `Corrections`.
    """

    times: Integers
    knots: Floats
    capacities: Floats
    shifts: Floats
    spreads: Floats
    leaned: Floats
    centres: Floats
    sizes: Floats

    def take(self, kept: Flags | Integers) -> "Issued":
        return Issued(*(each[kept] for each in self))  # type: ignore[arg-type]

    @property
    def scores(self) -> Floats:
        """(9, n, K) where the corrected forecast has its knots."""
        sizes = np.moveaxis(self.sizes, -1, 0) * self.spreads
        offsets: Floats = np.concatenate([-sizes[::-1], np.zeros_like(sizes[:1]), sizes])
        return self.centres + offsets


@dataclass(frozen=True, eq=False)
class Track:
    """What a farm remembers of one series of forecasts.

    Attributes:
        subject: What they are about. Another step, horizon or member starts a new track.
        means: (K, M) each horizon's running means.
        scores: (3, K) running means of the pinball loss, of being covered, and of 1.
        waiting: The forecasts of which some outcome is still to come.
        settled: Outcomes up to this time have been used.
        latest: The last issue time that was tracked.
    """

    subject: str
    means: Floats
    scores: Floats
    waiting: Issued | None = None
    settled: int = _NEVER
    latest: int = _NEVER

    def awaiting(self, kept: Callable[[Issued], Flags]) -> "Track":
        """With only those of its waiting forecasts."""
        if self.waiting is None or (flags := kept(self.waiting)).all():
            return self
        return replace(self, waiting=self.waiting.take(flags))

    def reopened(self) -> "Track":
        """A track that can serve its latest time again, since it knows no later outcome."""
        earlier = self.awaiting(lambda each: each.times < self.latest)
        return replace(earlier, latest=self.latest - 1)


class Tracks(NamedTuple):
    """A live farm also tracks what it would have forecast alone, to know what joining gains."""

    joint: Track
    alone: Track

    @property
    def gain(self) -> float | None:
        """The share of the pinball loss that joining has lately saved."""
        joint, alone = (each.scores[0].sum() for each in self)
        return float(1 - joint / alone) if alone > 0 and np.isfinite(joint + alone) else None

    @property
    def coverage(self) -> float | None:
        """The share of recent outcomes between the quantiles of 5 and 95 %."""
        _, covered, count = self.joint.scores.sum(axis=1)
        return float(covered / count) if count > 0 else None

    def has_outcomes(self, least: int, step: int) -> bool:
        """Whether some horizon's scores rest on so many, at that step."""
        # After n outcomes, the running mean of 1 is 1 - keep**n.
        unfilled = _kept(step) ** (least - 0.5)
        return bool(self.joint.scores[2].max() > 1 - unfilled)

    def can_judge(self, layout: LayoutSettings) -> bool:
        """Whether enough outcomes are in to act on the gain and the coverage."""
        return self.has_outcomes(max(telling_count(layout), _LEAST_JUDGED), layout.step_seconds)

    def healed(self) -> "Tracks":
        """Without what a wild answer has left in them."""
        joint, alone = self
        if not any(is_damaged(each.means) or not np.isfinite(each.scores).all() for each in self):
            return Tracks(joint.awaiting(lambda e: is_possible(e.shifts, e.spreads)), alone)
        _LOG.warning(
            "An impossible answer has damaged %s, so tracking starts again.", TRACKING_FILE
        )
        # The gain compares the two on the same outcomes, so both lose their scores.
        return Tracks(_restarted(joint, keep=False), _restarted(alone, keep=True))


def telling_count(layout: LayoutSettings) -> int:
    """The issue times of a week. Errors come in spells, so a few hours can show any gain."""
    per_day = 1 if layout.day_ahead else max(1, 86_400 // layout.step_seconds)
    return _TELLING_DAYS * per_day


def _kept(step: int) -> float:
    """The share of the running scores that an outcome leaves."""
    return 1 - 1 / max(_SCORE_MEMORY, _SCORE_SECONDS // step)


def _restarted(track: Track, *, keep: bool) -> Track:
    """With no scores and nothing waiting. It can `keep` means that are sound."""
    means = track.means
    if not keep or is_damaged(means):
        means = np.tile(first_means(), (len(means), 1))
    track = track.awaiting(lambda each: np.zeros(len(each.times), dtype=bool))
    return replace(track, means=means, scores=np.zeros_like(track.scores))


def tracked(
    blocks: Sequence[Block], series: Series, subject: str, track: Track | None
) -> tuple[list[Block], Track]:
    """The corrected blocks, which share their horizons, and the track after them."""
    count = len(blocks[0].horizons)
    fresh = Track(subject, np.tile(first_means(), (count, 1)), np.zeros((3, count)))
    if track is None or track.subject != subject:
        return _advanced(blocks, series, fresh)
    # The track knows outcomes that lie after an earlier issue time, so it cannot serve one.
    earlier = [each.take(each.times <= track.latest) for each in blocks]
    later, after = _advanced([b.take(b.times > track.latest) for b in blocks], series, track)
    return [*_advanced(earlier, series, fresh)[0], *later], after


def _advanced(blocks: Sequence[Block], series: Series, track: Track) -> tuple[list[Block], Track]:
    if not (blocks := [each for each in blocks if len(each.times)]):
        return [], track
    horizons, step = blocks[0].horizons, series.farm.step
    parts = [*([track.waiting] if track.waiting else []), *map(_issued, blocks)]
    issued = Issued(*map(np.concatenate, zip(*parts, strict=True)))
    issued = issued.take(np.argsort(issued.times))
    scale, latest = Scale(blocks[0].scale.scores, issued.knots), int(issued.times[-1])
    targets = issued.times[:, None] + step * horizons
    outcomes = Series(usable(series.farm), 1.0).output(issued.times, horizons) / issued.capacities
    outcomes = outcomes.clip(-1.0, 2.0)  # A meter's glitch must not outweigh a month's losses.
    outcomes[(targets <= track.settled) | (targets > latest)] = np.nan
    # Ties at a bound are spread by a number that depends on the time alone.
    reached, draws = scale.invert(outcomes)[0], 1 - (targets // step * (np.sqrt(5) - 1) / 2) % 1

    means, old = track.means.copy(), issued.times <= track.latest
    columns = targets, scale.medians, issued.shifts, issued.spreads, outcomes, reached, draws
    for k in range(len(horizons)):
        cases = Cases(issued.times, *(each[:, k] for each in columns))  # type: ignore[arg-type]
        earlier = Corrections(issued.leaned[old, k], issued.centres[old, k], issued.sizes[old, k])
        found, means[k] = corrections(means[k], cases, earlier)
        issued.leaned[:, k], issued.centres[:, k], issued.sizes[:, k] = found

    knots = scale.heights(issued.scores)
    errors = (reached - issued.centres) / (issued.spreads * issued.sizes[..., 2] / KNOT_SCORES[2])
    covered = np.abs(untied(errors, outcomes, draws)) <= KNOT_SCORES[2]
    # A reading that is only late may still come, so its forecasts wait.
    read = int(series.last_reading(np.array([latest]))[0])
    settled = max(read, track.settled, latest - _LONGEST_WAIT)
    after = replace(
        track,
        means=means,
        scores=_running_scores(track.scores, knots, outcomes, covered, _kept(step)),
        waiting=issued.take(targets[:, -1] > settled),
        settled=settled,
        latest=latest,
    )
    return [_corrected(each, issued, np.moveaxis(knots, 0, -1)) for each in blocks], after


def _issued(block: Block) -> Issued:
    (shifts, variances), capacities = block.mixture.moments(), block.capacities
    assert capacities is not None
    spreads = np.sqrt(variances)
    sizes = np.broadcast_to(KNOT_SCORES, (*shifts.shape, len(KNOT_SCORES)))
    return Issued(
        block.times, block.scale.knots, capacities, shifts, spreads, shifts, shifts, sizes
    )


def _corrected(block: Block, issued: Issued, knots: Floats) -> Block:
    """The mixture keeps its shape and its dependence in time, and the scale takes the rest."""
    places, mixture = np.searchsorted(issued.times, block.times), block.mixture
    means = mixture.means - issued.shifts[places, None]
    return block._replace(
        mixture=ConditionalMixture(mixture.weights, means, mixture.compact_covariances),
        scale=Scale(_ALL_KNOTS, knots[places], stretch=1 / issued.spreads[places]),
    )


def _running_scores(
    start: Floats, knots: Floats, outcomes: Floats, covered: Flags, keep: float
) -> Floats:
    """The pinball loss is taken at the knots (9, n, K), each weighed by the levels around it."""
    from scipy.special import ndtr

    levels, losses, seen = ndtr(_ALL_KNOTS), np.zeros(outcomes.shape), ~np.isnan(outcomes)
    for level, weight, heights in zip(levels, np.gradient(levels), knots, strict=True):
        errors = outcomes - np.square(np.sin(np.clip(heights, 0.0, np.pi / 2)))
        losses += weight * errors * (level - (errors < 0))
    counts = seen.sum(axis=0)
    weights = (1 - keep) * keep ** (counts - seen.cumsum(axis=0))
    values = np.where(seen, weights * np.array([losses, covered, seen]), 0.0)
    return np.asarray(start * keep**counts + values.sum(axis=1))


def save_tracks(forecast_file: Path, tracks: Tracks) -> None:
    arrays = {
        f"{name}.{key}": array
        for name, track in tracks._asdict().items()
        for key, array in _arrays(track).items()
    }
    _FORMAT.write(forecast_file.with_name(TRACKING_FILE), arrays)


def load_tracks(forecast_file: Path) -> Tracks | None:
    """None if there are none. A damaged file must not stop the forecasts, so it counts as none."""
    try:
        with _FORMAT.opened(path := forecast_file.with_name(TRACKING_FILE)) as arrays:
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
