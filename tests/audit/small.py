"""Settings for a federation that runs in about a second."""

from flwr_vertical_gmm.settings.parsing import settings_from


def small(farms=4, days=12, *, layout=(), protocol=(), **model):
    return settings_from(
        {
            "data": {"farms": farms, "days": days},
            "layout": {"stage": "none", "lags": 1, "horizons": [1], **dict(layout)},
            "model": {"n_components": 2, "max_iter": 3, "tol": 0, **model},
            "protocol": dict(protocol),
            "runtime": {"workers": 1},
        }
    )
