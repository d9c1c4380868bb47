"""The increasing map from a target column of the mixture to output per unit of capacity."""

from dataclasses import dataclass, replace

import numpy as np

from flwr_vertical_gmm.arrays import Flags, Floats, Integers

FULL_ANGLE = np.pi / 2
# One freak outcome must not steer a covariance. A normal score passes this once in 16,000 rows.
_LARGEST_SCORE = 4.0


def angle(output: Floats) -> Floats:
    """`arcsin(sqrt(p))`, which evens out the spread between calm, ramp and full output."""
    return np.arcsin(np.sqrt(np.clip(output, 0.0, 1.0)))


@dataclass(frozen=True, eq=False)
class Scale:
    """Straight lines through knots, continued at both ends, for n issue times and K targets.

    Whatever falls below no output or above full output is a point mass there.

    Attributes:
        scores: (L,) increasing values of the column.
        knots: (n, K, L) what they stand for, strictly increasing. NaN where that is unknown.
        angular: Whether the knots are angles, or else output itself.
    """

    scores: Floats
    knots: Floats
    angular: bool = True

    @classmethod
    def fixed(cls, times: int, targets: int, *, angular: bool) -> "Scale":
        """For columns that are the angle, or the output, itself."""
        ends = np.array([0.0, 1.0])
        return cls(ends, np.broadcast_to(ends, (times, targets, 2)), angular)

    @property
    def known(self) -> Flags:
        """(n,) the issue times at which every target has its knots."""
        return np.asarray(~np.isnan(self.knots).any(axis=(1, 2)))

    def take(self, kept: Flags | Integers) -> "Scale":
        return replace(self, knots=self.knots[kept])

    def completed_by(self, other: "Scale") -> "Scale":
        """This scale where it is known and `other` elsewhere, on the knots of both."""
        scores = np.union1d(self.scores.round(6), other.scores)
        columns = np.broadcast_to(scores[:, None, None], (len(scores), *self.knots.shape[:2]))
        heights = np.where(self.known[:, None], self._height(columns), other._height(columns))
        return replace(self, scores=scores, knots=np.moveaxis(heights, 0, -1))

    def output(self, scores: Floats) -> Floats:
        """Output per unit, from 0 to 1, for scores (..., n, K)."""
        height = self._height(scores)
        if self.angular:
            return np.square(np.sin(np.clip(height, 0.0, FULL_ANGLE)))
        return np.clip(height, 0.0, 1.0)

    def invert(self, output: Floats) -> tuple[Floats, Floats]:
        """The score at which the map reaches `output` (..., n, K), and its slope there."""
        height = angle(output) if self.angular else np.clip(output, 0.0, 1.0)
        piece = (self.knots[..., 1:-1] <= height[..., None]).sum(axis=-1)
        start, slope = self._line(piece)
        scores = self.scores[piece] + (height - start) / slope
        return scores, slope * np.sin(2 * height) if self.angular else slope

    def normal_scores(self, outcomes: Floats, draws: Floats) -> Floats:
        """Scores of outcomes (n, K). Uniform `draws` spread a point mass over its share."""
        from scipy.special import ndtr, ndtri

        scores = self.invert(outcomes)[0]
        scores = np.where(outcomes <= 0, ndtri(draws * ndtr(scores)), scores)
        scores = np.where(outcomes >= 1, -ndtri(draws * ndtr(-scores)), scores)
        return np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)

    def _height(self, scores: Floats) -> Floats:
        piece = np.searchsorted(self.scores[1:-1], scores)
        start, slope = self._line(piece)
        return start + slope * (scores - self.scores[piece])

    def _line(self, piece: Integers) -> tuple[Floats, Floats]:
        times, targets = np.arange(len(self.knots))[:, None], np.arange(self.knots.shape[1])
        start, end = self.knots[times, targets, piece], self.knots[times, targets, piece + 1]
        return start, (end - start) / np.diff(self.scores)[piece]
