import json

import pytest

from flwr_vertical_gmm.files import file_name
from flwr_vertical_gmm.forecasting.forecaster import Forecaster
from tests.forecasting.plain_fit import answer, blurred, fit, make_farms, make_layout, save_results

NAMES = ('"><script>alert(1)</script><img src=x>', "../[red]$x^$ {{7*7}} 風\x1b[2J")


@pytest.fixture(scope="session")
def names():
    return NAMES


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory):
    """What a simulation of two farms with awkward names leaves. Copy it to change it."""
    folder = tmp_path_factory.mktemp("run")
    forecasters = [Forecaster(farm) for farm in make_farms(rows=1000, names=NAMES)]
    models = fit(forecasters, make_layout(700))
    for place, (forecaster, model) in enumerate(zip(forecasters, models, strict=True)):
        own = folder / "farms" / file_name(model.name)
        answers = blurred(answer(forecasters, models, forecaster.farm.times[700:], place))
        save_results(own, forecaster, model, answers)
        model.save(own / "model.npz")
    rounds = [
        {"round": number, "kind": kind, "components": 2, "attempt": 0, "log_likelihood": value}
        for number, (kind, value) in enumerate([("k-means", None), ("em", -3.0), ("em", -2.5)], 1)
    ]
    summary = {
        "format_version": 1,
        "synthetic": True,
        "settings": {"protocol": {"name": "blind"}, "data": {"min_error_left": 0.4}},
        "farms": NAMES,
        "helpers": [],
        "threshold": 1,
        "rows": 692,
        "n_components": 2,
        "rounds": rounds,
        "converged": False,
        "n_iter": 2,
        "exchanges": 14,
        "bytes": {name: {"up": 2_500_000, "down": 1200} for name in NAMES},
        "seconds": 1.0,
    }
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder
