"""The estimator: scikit-learn's `GaussianMixture`, with a federation behind `fit`."""

# ruff: noqa: N803 (scikit-learn calls the data X)

import secrets
import warnings
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted, validate_data

from flwr_vertical_gmm.arrays import Floats, Integers
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.estimator import fitting, inputs
from flwr_vertical_gmm.estimator.inputs import Data, JoinedRows
from flwr_vertical_gmm.estimator.parties import Parties
from flwr_vertical_gmm.mixture import gaussian
from flwr_vertical_gmm.notices import NotConverged
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import Settings
from flwr_vertical_gmm.settings.parsing import settings_from

# scikit-learn takes any argument that is not called X or y for metadata, such as sample weights.
_NO_METADATA = {"parts": UNUSED}


class VerticalGaussianMixture(DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A Gaussian mixture over columns that belong to different parties.

    `fit` runs a real federation inside this process: every party is a node with its own keys and
    files, and sees only its own columns. Two or three parties get helper nodes, which hold no data.

    **The methods that score or label rows do not use the protocol.** `predict`, `predict_proba`,
    `score`, `score_samples`, the labels of `fit_predict`, and `bic` and `aic` when given data, pool
    the parts that you pass, here in your process. They are for a caller who holds all the columns.

    Every method that takes `parts` also takes the same data as `X=`, its name in scikit-learn.

    Names that `GaussianMixture` has keep their meanings, and from the same start the two models
    agree to 1e-6 of a column's standard deviation. But the protocol runs its own k-means, so a
    `random_state` gives another start. With any of the `*_init` arguments, EM runs once, whatever
    `n_init` is. If only some are given, a first federation finds the rest, and the nodes see that
    start too. With `warm_start` they also see the model after one iteration, which is tried first
    in order to stop where scikit-learn would.

    Args:
        n_components: The number of components.
        parties: Which columns of one array or DataFrame are whose: `[[0, 1], [2]]`, or
            `{"north": ["a", "b"], "south": ["c"]}`, or `"each"` for a party per column. Numbers are
            positions, texts are names, and a slice is a run of positions. None means that the data
            is a list with an array for each party.
        protocol: `blind`; or `paper` or `pooled`, which are not private.
        covariance_type: Only `full`: parties join for the ties between their columns.
        max_iter: The most iterations of EM. With 0, the model is the start.
        tol: EM stops when an iteration gains less than this in mean log-likelihood.
        reg_covar: Added to each covariance's diagonal. The default is scikit-learn's, for numbers
            in any unit. That of `ModelSettings` is larger, because it is for farms' scaled
            output, on whose many equal values at zero a component could otherwise collapse.
        n_init: How many starts to try. The best is kept.
        random_state: Decides the start and the draws of `sample`, and never a secret.
        weights_init: (n_components,) the weights to start from.
        means_init: (n_components, n_features) the means to start from.
        precisions_init: (n_components, n_features, n_features) the precisions to start from.
        warm_start: Whether a second `fit` carries on from the first one's result.
        threshold: How many nodes may collude. None is `min(3, (nodes - 1) // 3)`.
        min_component_rows: A component with fewer rows is an error, since it would expose them.
            None is twice the widest party's number of columns, plus two.
        trust_coordinator: With false, the parties run EM among themselves, on shares. The model is
            the same, and takes about ten times as long.

    Attributes:
        weights_ (Floats): (n_components,).
        means_ (Floats): (n_components, n_features), with the columns in the order of the data.
        covariances_ (Floats): (n_components, n_features, n_features).
        mixture_ (Mixture): Those three as one object, which can be conditioned on some columns.
        converged_ (bool): Whether EM met `tol`.
        n_iter_ (int): The iterations of EM in the best start.
        lower_bound_ (float): The mean log-likelihood that the last iteration began with.
        n_features_in_ (int): The number of columns, over all parties.
        feature_names_in_ (numpy.ndarray): Their names. Set only if every column has one.

    Examples:
        >>> import numpy as np
        >>> from flwr_vertical_gmm import VerticalGaussianMixture
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(300, 3)) + 8 * rng.integers(2, size=(300, 1))
        >>> model = VerticalGaussianMixture(2, parties=[[0, 1], [2]], random_state=0).fit(X)
        >>> np.sort(model.means_.mean(axis=1)).round().astype(int)
        array([0, 8])
        >>> model.predict_proba(X).shape
        (300, 2)
    """

    __metadata_request__fit = __metadata_request__fit_predict = _NO_METADATA
    __metadata_request__predict = __metadata_request__predict_proba = _NO_METADATA
    __metadata_request__score = _NO_METADATA

    def __init__(
        self,
        n_components: int = 1,
        *,
        parties: Parties | None = None,
        protocol: str = "blind",
        covariance_type: str = "full",
        max_iter: int = 100,
        tol: float = 1e-3,
        reg_covar: float = 1e-6,
        n_init: int = 1,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        weights_init: ArrayLike | None = None,
        means_init: ArrayLike | None = None,
        precisions_init: ArrayLike | None = None,
        warm_start: bool = False,
        threshold: int | None = None,
        min_component_rows: int | None = None,
        trust_coordinator: bool = True,
    ) -> None:
        self.n_components = n_components
        self.parties = parties
        self.protocol = protocol
        self.covariance_type = covariance_type
        self.max_iter = max_iter
        self.tol = tol
        self.reg_covar = reg_covar
        self.n_init = n_init
        self.random_state = random_state
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.warm_start = warm_start
        self.threshold = threshold
        self.min_component_rows = min_component_rows
        self.trust_coordinator = trust_coordinator

    def fit(self, parts: Data | None = None, y: object = None, *, X: Data | None = None) -> Self:
        """Fit the mixture through the protocol. A fit that fails leaves the last one in place.

        Args:
            parts: `[X_1, ..., X_M]`, each party's columns of the same rows. If `parties` is set,
                one array or DataFrame with all the columns.
            y: Not used.
            X: The same as `parts`.

        Raises:
            InputError: The data or a parameter cannot be used, or pandas indexes show that the
                parts' rows do not belong together.
            FederationError: There are too few rows, in all or in a component.
        """
        rows, settings = inputs.split_rows(_given(parts, X), self.parties), self._settings()
        _warn(rows.doubts)
        if self.warm_start and hasattr(self, "mixture_"):
            _warn(self._check_columns(rows))
            fit = fitting.fit_onward(rows, settings, self.mixture_, self.lower_bound_)
        else:
            start = (self.weights_init, self.means_init, self.precisions_init)
            size = (settings.model.n_components, rows.values.shape[1])
            fit = fitting.fit_afresh(rows, settings, fitting.given_start(*start, *size))
        self._keep(fit, rows)
        _warn(fit.warnings)
        return self

    def fit_predict(
        self, parts: Data | None = None, y: object = None, *, X: Data | None = None
    ) -> Integers:
        """`fit`, through the protocol, and then `predict`, which pools the parts."""
        return self.fit(parts, X=X).predict(parts, X=X)

    def predict(self, parts: Data | None = None, *, X: Data | None = None) -> Integers:
        """(n_samples,) each row's likeliest component. Pools the parts in this process."""
        labels: Integers = self._log_joint(_given(parts, X)).argmax(axis=1)
        return labels

    def predict_proba(self, parts: Data | None = None, *, X: Data | None = None) -> Floats:
        """(n_samples, n_components) each component's probability. Pools the parts here."""
        return gaussian.softmax(self._log_joint(_given(parts, X)))[0]

    def score_samples(self, parts: Data | None = None, *, X: Data | None = None) -> Floats:
        """(n_samples,) each row's log-density. Pools the parts in this process."""
        return gaussian.softmax(self._log_joint(_given(parts, X)))[1]

    def score(self, parts: Data | None = None, y: object = None, *, X: Data | None = None) -> float:
        """The rows' mean log-density. Pools the parts in this process."""
        return float(self.score_samples(parts, X=X).mean())

    def bic(self, parts: Data | None = None, *, X: Data | None = None) -> float:
        """The BIC of the training rows, as the protocol found it; or of `parts`, pooled here."""
        return gaussian.bic(*self._fit_and_size(parts, X))

    def aic(self, parts: Data | None = None, *, X: Data | None = None) -> float:
        """The AIC of the training rows, as the protocol found it; or of `parts`, pooled here."""
        return gaussian.aic(*self._fit_and_size(parts, X))

    def sample(self, n_samples: int = 1) -> tuple[Floats, Integers]:
        """Draw rows (n_samples, n_features) from the model, with the component of each.

        As in scikit-learn, they come sorted by component.
        """
        check_is_fitted(self)
        if not isinstance(n_samples, int | np.integer) or n_samples < 1:
            raise InputError(f"n_samples cannot be {n_samples!r}. Give a whole number from 1.")
        source = self.random_state
        if not isinstance(source, np.random.RandomState | np.random.Generator):
            source = np.random.RandomState(self._seed() % 2**32)
        counts = source.multinomial(n_samples, self.weights_)
        draws = map(source.multivariate_normal, self.means_, self.covariances_, counts)
        return np.vstack(list(draws)), np.arange(len(counts)).repeat(counts)

    @property
    def precisions_cholesky_(self) -> Floats:
        """Upper triangular factors U of the precisions, which are `U @ U.T`."""
        check_is_fitted(self)
        return self.mixture_.whitened()[0].mT

    @property
    def precisions_(self) -> Floats:
        """(n_components, n_features, n_features) the inverses of `covariances_`."""
        factors = self.precisions_cholesky_
        return factors @ factors.mT

    def _keep(self, fit: fitting.Fit, rows: JoinedRows) -> None:
        self.mixture_: gaussian.Mixture = fit.mixture
        self.weights_, self.means_, self.covariances_ = vars(fit.mixture).values()
        self._outcome = outcome = fit.outcome
        self.lower_bound_: float = outcome.lower_bound if outcome else -np.inf
        self.n_iter_ = outcome.n_iter if outcome else 0
        self.converged_ = outcome.converged if outcome else False
        self._groups, self.n_features_in_ = rows.groups, rows.values.shape[1]
        if rows.names:
            self.feature_names_in_ = np.array(rows.names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _log_joint(self, parts: Data) -> Floats:
        check_is_fitted(self)
        if self.parties is None and isinstance(parts, list | tuple):
            rows = inputs.from_parts(parts)
        else:
            if hasattr(self, "feature_names_in_"):
                self._check_names(parts)
            rows = inputs.from_table(parts)
        _warn([*rows.doubts, *self._check_columns(rows)])
        return self.mixture_.log_joint(rows.values)

    def _check_names(self, table: Data) -> None:
        try:
            validate_data(self, table, reset=False, skip_check_array=True)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _check_columns(self, rows: JoinedRows) -> list[str]:
        """Refuse columns that are not those of the fit. Returns warnings about doubtful ones."""
        remedy = "Give the columns as in the fit."
        if rows.values.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {rows.values.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. {remedy}"
            )
        fitted = list(getattr(self, "feature_names_in_", []))
        if fitted and rows.names and rows.names != fitted:
            difference = f"The columns are {rows.names}, and the fit had {fitted}. {remedy}"
            if sorted(rows.names) == sorted(fitted):
                raise InputError(difference)
            return [difference]
        if self.parties is None and rows.groups not in ([], self._groups):
            now, then = ([len(each) for each in groups] for groups in (rows.groups, self._groups))
            return [f"The parts have {now} columns, and those of the fit had {then}. {remedy}"]
        return []

    def _fit_and_size(self, parts: Data | None, X: Data | None) -> tuple[float, int, int, int]:
        check_is_fitted(self)
        size = len(self.weights_), self.n_features_in_
        if parts is not None or X is not None:
            scores = self.score_samples(parts, X=X)
            return float(scores.mean()), len(scores), *size
        if self._outcome is None:
            raise InputError(
                "With max_iter=0 and a start, the protocol found no likelihood. Give the data."
            )
        return self._outcome.log_likelihood, self._outcome.rows, *size

    def _settings(self) -> Settings:
        def plain(*names: str) -> dict[str, Any]:
            """Plain numbers count as chosen, so the fit never adapts them to the record."""
            return {name: np.asarray(getattr(self, name)).tolist() for name in names}

        if self.covariance_type != "full":
            raise InputError(
                f"covariance_type cannot be {self.covariance_type!r}: the protocols estimate "
                "full covariances only. Give 'full'."
            )
        if not isinstance(self.warm_start, bool | np.bool_):
            raise InputError(f"warm_start cannot be {self.warm_start!r}. Give True or False.")
        protocol_named(self.protocol)  # A start that stays as it is meets no protocol.
        model = plain("n_components", "max_iter", "tol", "reg_covar", "n_init")
        protocol = plain("threshold", "min_component_rows", "trust_coordinator")
        return settings_from(
            {
                "model": {**model, "seed": self._seed()},
                "protocol": {**protocol, "name": self.protocol},
            }
        )

    def _seed(self) -> Any:
        if self.random_state is None:
            return secrets.randbits(32)
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            return int.from_bytes(self.random_state.bytes(4))
        return np.asarray(self.random_state).tolist()


def _given(parts: Data | None, X: Data | None) -> Data:
    if parts is not None and X is None:
        return parts
    if X is not None and parts is None:
        return X
    raise InputError("Give the data once: as the first argument, as parts= or as X=.")


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        kind = ConvergenceWarning if isinstance(text, NotConverged) else UserWarning
        warnings.warn(text, kind, stacklevel=3)
