"""Settings for a federation that runs in about a second. Its owners add no noise of their own."""

from flwr_vertical_gmm.settings.parsing import settings_from

BARE = {"blur": 0, "min_error_left": 0}


def small(farms=4, days=12, *, layout=(), protocol=(), **model):
    return settings_from(
        {
            "data": {"farms": farms, "days": days, **BARE},
            "layout": {"stage": "none", "lags": 1, "horizons": [1], **dict(layout)},
            "model": {"n_components": 2, "max_iter": 3, "tol": 0, **model},
            "protocol": dict(protocol),
            "runtime": {"workers": 1},
        }
    )
