import pytest

from flwr_vertical_gmm.data.options import parse_read_options
from flwr_vertical_gmm.data.weather.reading import load_weather
from flwr_vertical_gmm.data.wording import FLAGS, worded


@pytest.fixture
def delivered(tmp_path, write):
    """Read a folder of texts by name, or one text, under options as on the command line."""

    def read(files, *items, farms=("north",)):
        for name, content in (files if isinstance(files, dict) else {"runs.csv": files}).items():
            write(content, f"in/{name}")
        options, scoped = parse_read_options(items)
        with worded(FLAGS):
            return load_weather(tmp_path / "in", farms, 0, scoped.get("weather", options))

    return read
