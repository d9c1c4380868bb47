"""Fitting the model to the record, where the user has chosen neither components nor ridge.

Every party works this out for itself, from the layout and the numbers of rows and columns.
"""

from dataclasses import replace

from flwr_vertical_gmm.disclosure.equations import Shape, kind_of
from flwr_vertical_gmm.forecasting.layouts import is_far_ahead
from flwr_vertical_gmm.settings import ModelSettings, Settings
from flwr_vertical_gmm.settings.unchosen import UnchosenFloat, UnchosenInt, is_chosen

# With fewer hours per column, a second component learns more noise than weather.
_HOURS_PER_COLUMN = 40
# The default ridge suits ten farms with the default layout.
_USUAL_COLUMNS = 70


def adapted(settings: Settings, widths: tuple[int, ...], threshold: int, rows: int) -> Settings:
    model, layout = settings.model, settings.layout
    hours = rows * min(1, layout.step_seconds / 3600)
    if not (is_chosen(model.n_components) or model.select or model.warm_start):
        shape = Shape(layout, widths, threshold, 2, kind_of(layout.stage, layout))
        short = hours < _HOURS_PER_COLUMN * sum(widths) or rows < shape.demand().rows
        # Far ahead, calm and windy spells have blurred, and a second component only adds noise.
        model = replace(model, n_components=UnchosenInt(1 if short or is_far_ahead(layout) else 2))
    if not is_chosen(model.reg_covar):
        ridge = ModelSettings.reg_covar * max(1, sum(widths) / _USUAL_COLUMNS)
        model = replace(model, reg_covar=UnchosenFloat(f"{ridge:.2g}"))
    return replace(settings, model=model)
