"""One of a node's farms: its table in `node.toml`, and the folder with its model and forecasts."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from pathlib import Path

from flwr_vertical_gmm.deploy.node.config import FILE_STAGE, DataConfig
from flwr_vertical_gmm.federation.node.client import MODEL_FILE
from flwr_vertical_gmm.forecasting.forecast_file import FORECAST_FILE, Quantiles, forecasts_in
from flwr_vertical_gmm.model import FarmModel

NOT_IN_MODEL = "The model does not have this farm, so its forecasts start after the next fit."


@dataclass(frozen=True)
class FarmFolder:
    """Nothing of it need exist yet.

    Attributes:
        table: What `node.toml` calls its table: `data`, or `farms.NAME`.
        node: The node's folder, where relative paths start.
        among_others: Whether its source has other farms too. A series must then carry this farm's
            name, even if it is the only one that is left.
        sisters: The node's other farms.
    """

    name: str
    config: DataConfig
    table: str
    node: Path
    output: Path
    among_others: bool = False
    sisters: tuple[str, ...] = ()

    @property
    def name_in_data(self) -> str:
        return self.config.read.farm or self.name

    @property
    def model_file(self) -> Path:
        return self.output / MODEL_FILE

    @property
    def forecast_file(self) -> Path:
        return self.output / FORECAST_FILE

    @property
    def stage(self) -> str | None:
        stage = self.config.stage
        if stage and stage.startswith(FILE_STAGE):
            return f"{FILE_STAGE}{self.located(stage.removeprefix(FILE_STAGE))}"
        return stage

    def forecasts(self, after: int | None = None) -> Iterator[Quantiles]:
        return forecasts_in(self.output, after)

    def located(self, text: str) -> Path:
        return self.node / Path(text).expanduser()


def farms_in(model: FarmModel | None, node: str) -> list[str]:
    """The farms that `model` has from the node of that name."""
    return [farm for farm, owner in model.owners.items() if owner == node] if model else []


def about(farm: str, text: str, farms: Sized) -> str:
    """`text` for the owner, who must be told which farm it concerns if there are several."""
    return f"Farm {farm!r}: {text}" if len(farms) > 1 else text
