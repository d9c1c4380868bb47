import numpy as np
import pytest

from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.data.fleet import load_fleet
from flwr_vertical_gmm.data.options import parse_read_options
from flwr_vertical_gmm.data.wording import FLAGS, worded
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.settings.layout import iso


@pytest.fixture
def write(tmp_path):
    def write(content, name="export.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write):
    """Read a text, bytes or a path under reading options given as on the command line."""

    def read(source, *items, capacities=None):
        path = write(source) if isinstance(source, str | bytes) else source
        rated = None if capacities is None else write(capacities, "capacities.csv")
        with worded(FLAGS):
            return load_fleet(path, rated, *parse_read_options(items))

    return read


@pytest.fixture
def megawatts(read):
    """Like `read`, giving each farm's known values in MW by UTC start."""

    def megawatts(source, *items):
        return {
            farm.name: {
                iso(time).replace(":00Z", "Z"): round(float(value), 9)
                for time, value in zip(
                    farm.times, converted(farm.power, farm.unit, "MW"), strict=True
                )
                if not np.isnan(value)
            }
            for farm in read(source, *items).farms
        }

    return megawatts


@pytest.fixture
def refusal(read):
    """Like `read`, giving the message of the error that must come."""

    def refusal(source, *items, **capacities):
        with pytest.raises(InputError) as error:
            read(source, *items, **capacities)
        return str(error.value)

    return refusal
