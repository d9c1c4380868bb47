import tomllib
from pathlib import Path

import pytest

from flwr_vertical_gmm import InputError, Settings
from flwr_vertical_gmm.settings.parsing import from_run_config, settings_from, to_run_config


def test_the_app_declares_every_setting_and_repeats_no_default():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    groups = project["tool"]["flwr"]["app"]["config"]
    declared = {f"{g}.{key}": value for g in groups for key, value in groups[g].items()}
    assert {key for key in declared if not key.startswith("run.")} == set(to_run_config(Settings()))
    assert from_run_config(declared) == Settings()


def test_settings_survive_the_run_config():
    settings = settings_from(
        {
            "data": {"read": ["a, b:missing=-9999", "decimal=,"], "source": "1"},
            "layout": {"horizons": [3, 1]},
            "protocol": {"forecast_noise": 0},
        }
    )
    assert from_run_config(to_run_config(settings)) == settings


@pytest.mark.parametrize(("written", "horizons"), [("1,3", [1, 3]), (2, [2]), ("[6, 1]", [1, 6])])
def test_lists_are_written_as_text(written, horizons):
    assert from_run_config({"layout.horizons": written}).layout.horizons == horizons


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (
            {"model.n_component": 3},
            "no setting 'model.n_component'. Choose from: model.n_components",
        ),
        ({"model.n_components": "many"}, "model.n_components cannot be 'many'"),
        ({"model.tol": -1}, "tol cannot be -1"),
        ({"layout.horizons": "[1,"}, "Separate its items by commas"),
        ({"data.test_from": "1/2/2024"}, "is not a date"),
        ({"runtime.name": "ray"}, "embedded, flower or local"),
    ],
)
def test_mistakes_name_the_setting(config, words):
    with pytest.raises(InputError, match=words):
        from_run_config(config)
