"""What an experiment supplies, and how Hydra runs it.

A module `experiments/<name>.py` has `EXPERIMENT = Experiment(...)`, calls `EXPERIMENT.main()` when
it is run, and has a `conf/<name>.yaml` whose defaults list starts with `common`.
"""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, make_dataclass
from pathlib import Path
from typing import Any

import hydra
import pandas as pd
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from flwr_vertical_gmm.errors import InputError, VgmmError
from flwr_vertical_gmm.files import write_atomically
from flwr_vertical_gmm.protocols import protocol_named
from flwr_vertical_gmm.settings import ModelSettings, Settings
from flwr_vertical_gmm.settings.parsing import settings_from

CONF = Path(__file__).resolve().parent.parent / "conf"
ROWS = "rows.csv"

Row = Mapping[str, Any]


@dataclass
class NoOptions:
    """For an experiment that the settings describe in full."""


@dataclass(frozen=True)
class Job:
    """One point of a sweep.

    Attributes:
        options: The experiment's own keys, as an instance of its `options` class.
        folder: For whatever the job wants to keep. It is this job's alone.
    """

    settings: Settings
    options: Any
    folder: Path


@dataclass(frozen=True)
class Experiment:
    """An experiment.

    Attributes:
        name: That of its module and of its file in `conf/`.
        rows: Measures one job. Each row is a mapping from column names to plain values.
        table, figure: Take the rows of all jobs. These also have a column for each setting, such
            as `protocol.name`, and `job`, which names a job by the settings that vary.
        options: A dataclass of its own keys with their defaults, set as `options.KEY=VALUE`.
    """

    name: str
    rows: Callable[[Job], Iterable[Row]]
    table: Callable[[pd.DataFrame], pd.DataFrame]
    figure: Callable[[pd.DataFrame], Figure]
    options: type = NoOptions

    def main(self) -> None:
        """Run the job or the sweep that the command line describes."""
        self.register()
        # Hydra then raises errors in place of printing a traceback, so that they can be told apart.
        os.environ["HYDRA_FULL_ERROR"] = "1"

        @hydra.main(str(CONF), self.name, version_base="1.3")
        def task(config: DictConfig) -> None:
            _log_flower_once()
            self.run(config, Path(HydraConfig.get().runtime.output_dir))

        try:
            task()
        except (VgmmError, OSError) as error:
            sys.exit(f"Error: {error}")
        except (HydraException, OmegaConfBaseException) as error:
            cause = str(error.__cause__ or "").partition("\n")[0]
            sys.exit(f"Error: {error}\n{cause}\n`--help` lists the groups and keys.")

    def register(self) -> None:
        """Give Hydra the typed settings, under the name that `conf/common.yaml` uses."""
        own = ("options", self.options, field(default_factory=self.options))
        # Hydra has only plain numbers, so null stands for a default that a fit may adapt.
        adaptable = [("n_components", int | None, None), ("reg_covar", float | None, None)]
        plain = {"__post_init__": lambda _: None}
        model = make_dataclass("Model", adaptable, bases=(ModelSettings,), namespace=plain)
        fields = [("model", model, field(default_factory=model)), own]
        schema = make_dataclass("Config", fields, bases=(Settings,))
        ConfigStore.instance().store("settings", schema)

    def job(self, config: DictConfig, folder: Path) -> Job:
        groups: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        options = groups.pop("options")
        unknown = [key for key in groups if key not in vars(Settings())]
        unknown += [f"options.{key}" for key in options if key not in vars(self.options())]
        if unknown:
            raise InputError(f"There is no setting {unknown[0]!r}. `--help` lists the keys.")
        groups["model"] = {key: each for key, each in groups["model"].items() if each is not None}
        settings = settings_from(groups)
        protocol_named(settings.protocol.name)
        return Job(settings, self.options(**options), folder)

    def run(self, config: DictConfig, folder: Path) -> None:
        """Measure one job, and write its rows with the settings beside them."""
        job = self.job(config, folder)
        if (folder / ROWS).exists():
            raise InputError(f"{folder} already holds results. Choose another folder.")
        about = {
            f"{group}.{key}": json.dumps(value) if isinstance(value, list) else value
            for group, values in {**asdict(job.settings), "options": asdict(job.options)}.items()
            for key, value in values.items()
        }
        rows = pd.DataFrame([{**row, "experiment": self.name, **about} for row in self.rows(job)])
        write_atomically(folder / ROWS, rows.to_csv(index=False))
        logging.getLogger(self.name).info("Rows: %s", folder / ROWS)


def _log_flower_once() -> None:
    """Flower prints its own lines, down to DEBUG, and also passes them on to Hydra's handlers."""
    from flwr.common.logger import FLOWER_LOGGER  # The import is what adds Flower's handler.

    FLOWER_LOGGER.handlers.clear()
    FLOWER_LOGGER.setLevel(logging.INFO)
