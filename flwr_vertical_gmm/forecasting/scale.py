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


def untied(scores: Floats, outcomes: Floats, draws: Floats) -> Floats:
    """Standard normal scores. That of an outcome at a bound moves into the tail beyond it."""
    from scipy.special import ndtr, ndtri

    scores, low, high = scores.copy(), outcomes <= 0, outcomes >= 1
    scores[low] = ndtri(draws[low] * ndtr(scores[low]))
    scores[high] = -ndtri(draws[high] * ndtr(-scores[high]))
    return np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)


@dataclass(frozen=True, eq=False)
class Scale:
    """Straight lines through knots, continued at both ends, for n issue times and K targets.

    Whatever falls below no output or above full output is a point mass there.

    Attributes:
        scores: (L,) increasing values of the column.
        knots: (n, K, L) what they stand for, strictly increasing. NaN where that is unknown.
        angular: Whether the knots are angles, or else output itself.
        stretch: (n, K) factors on the column's values before they meet `scores`, or one for all.
    """

    scores: Floats
    knots: Floats
    angular: bool = True
    stretch: Floats | float = 1.0

    @classmethod
    def fixed(cls, times: int, targets: int, *, angular: bool) -> "Scale":
        """For columns that are the angle, or the output, itself."""
        ends = np.array([0.0, 1.0])
        return cls(ends, np.broadcast_to(ends, (times, targets, 2)), angular)

    @property
    def known(self) -> Flags:
        """(n,) the issue times at which every target has its knots."""
        return np.asarray(~np.isnan(self.knots).any(axis=(1, 2)))

    @property
    def medians(self) -> Floats:
        """(n, K) the height of the knots at a score of 0."""
        return self.heights(np.zeros(self.knots.shape[:2]))

    def take(self, kept: Flags | Integers | tuple[Flags | slice, slice]) -> "Scale":
        """Some issue times, or some issue times and a range of their targets."""
        stretch = self.stretch[kept] if isinstance(self.stretch, np.ndarray) else self.stretch
        return replace(self, knots=self.knots[kept], stretch=stretch)

    def mixed_with(self, other: "Scale", kept: Flags) -> "Scale":
        """This scale where it is `kept` (n, K) and `other` elsewhere, on the knots of both."""
        scores = np.union1d(self.scores.round(6), other.scores)
        columns = np.broadcast_to(scores[:, None, None], (len(scores), *self.knots.shape[:2]))
        heights = np.where(kept, self.heights(columns), other.heights(columns))
        return replace(self, scores=scores, knots=np.moveaxis(heights, 0, -1))

    def output(self, scores: Floats) -> Floats:
        """Output per unit, from 0 to 1, for scores (..., n, K)."""
        height = self.heights(scores * self.stretch)
        if self.angular:
            return np.square(np.sin(np.clip(height, 0.0, FULL_ANGLE)))
        return np.clip(height, 0.0, 1.0)

    def invert(self, output: Floats) -> tuple[Floats, Floats]:
        """The score at which the map reaches `output` (..., n, K), and its slope there."""
        height = angle(output) if self.angular else np.clip(output, 0.0, 1.0)
        piece = (self.knots[..., 1:-1] <= height[..., None]).sum(axis=-1)
        start, slope = self._line(piece)
        scores = self.scores[piece] + (height - start) / slope
        scores, slope = scores / self.stretch, slope * self.stretch
        return scores, slope * np.sin(2 * height) if self.angular else slope

    def pinball(self, outcomes: Floats) -> Floats:
        """(n, K) the loss of the forecast that this scale makes of standard normal scores."""
        from scipy.special import ndtri

        levels = np.arange(5, 100, 10)[:, None, None] / 100
        errors = outcomes - self.output(ndtri(levels) * np.ones(outcomes.shape))
        return np.asarray((errors * (levels - (errors < 0))).mean(axis=0))

    def normal_scores(self, outcomes: Floats, draws: Floats) -> Floats:
        """Scores of outcomes (n, K). Uniform `draws` spread a point mass over its share."""
        return untied(self.invert(outcomes)[0], outcomes, draws)

    def heights(self, scores: Floats) -> Floats:
        """The lines through the knots, unbounded and unstretched, at scores (..., n, K)."""
        piece = np.searchsorted(self.scores[1:-1], scores)
        start, slope = self._line(piece)
        return start + slope * (scores - self.scores[piece])

    def _line(self, piece: Integers) -> tuple[Floats, Floats]:
        firsts = np.arange(0, self.knots.size, len(self.scores)).reshape(self.knots.shape[:2])
        knots, places = self.knots.ravel(), firsts + piece
        start, end = knots[places], knots[1:][places]
        return start, (end - start) / np.diff(self.scores)[piece]
