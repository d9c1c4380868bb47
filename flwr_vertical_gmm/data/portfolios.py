"""Reading a table of portfolios: `portfolio,farm`, and optionally a weight and a receiver."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.finding import LISTED_FARM, Role, having
from flwr_vertical_gmm.data.columns.numbers import read_numbers
from flwr_vertical_gmm.data.files.named_columns import Form, NamedTable, read_named
from flwr_vertical_gmm.data.option_use import NUMBERS
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.wording import scoped
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.portfolio import Portfolio

SCOPE = "portfolios"
_ADVICE = "Write a line per farm, such as coast,north, under the header portfolio,farm."
_ROLES = [
    Role("portfolio", [having({"portfolio", "portfolios"})]),
    Role("weight", [having({"weight", "weights", "share", "factor"})]),
    Role("receiver", [having({"receiver", "recipient"})]),
    LISTED_FARM,
]
_FORM = Form(_ROLES, ("portfolio", "farm"), _ADVICE, NUMBERS)


class _Line(NamedTuple):
    portfolio: str
    farm: str
    weight: float
    receiver: str
    place: str


def read_portfolios(
    source: str | Path | pd.DataFrame,
    options: ReadOptions,
    notices: list[str],
    farms: Sequence[str] | None = None,
) -> list[Portfolio]:
    """In the table's order. Given the `farms`, their names may be in any case and spacing."""
    lines: dict[str, list[_Line]] = {}
    with scoped(SCOPE):
        for found in read_named(source, _FORM, options, notices):
            notices += found.unused()
            for line in _lines(found, options):
                line = line if farms is None else line._replace(farm=_farm(line, farms))
                lines.setdefault(names.folded(line.portfolio).rstrip(".,;"), []).append(line)
    if not lines:
        raise InputError(f"The table of portfolios has no lines below its header. {_ADVICE}")
    return [_portfolio(each) for each in lines.values()]


def _lines(found: NamedTable, options: ReadOptions) -> Iterator[_Line]:
    table, weights = found.table, np.ones(len(found.table))
    if len(table) and (column := found.columns.get("weight")) is not None:
        if any("%" in text for text in [table.names[column], *found.texts("weight")]):
            raise InputError(f"{table.source}: its weights are in percent. Write 50 % as 0.5.")
        blank = [not text for text in found.texts("weight")]
        weights = np.where(blank, 1.0, read_numbers(table, column, options))
    columns = (
        found.texts("portfolio"),
        found.texts("farm"),
        weights.tolist(),
        found.texts("receiver"),
    )
    for row, (portfolio, farm, weight, receiver) in enumerate(zip(*columns, strict=True)):
        if not (portfolio and farm):
            raise InputError(f"{table.places[row]}: it lacks its portfolio or its farm. {_ADVICE}")
        yield _Line(portfolio, farm, weight, receiver, table.places[row])


def _farm(line: _Line, farms: Sequence[str]) -> str:
    if len(found := names.matches(line.farm, farms)) != 1:
        raise InputError(
            f"{line.place}: the data has no farm {names.quoted(line.farm)}. Correct the name, or "
            f"remove it. The farms are: {names.listed(farms)}."
        )
    return farms[found[0]]


def _portfolio(lines: Sequence[_Line]) -> Portfolio:
    name, receiver, weights = lines[0].portfolio, "", dict[str, float]()
    for line in lines:
        receiver = receiver or line.receiver
        if line.portfolio != name or line.receiver not in ("", receiver):
            raise InputError(
                f"{line.place}: the portfolio {names.quoted(name)} has another spelling or another "
                "receiver here. Give it one of each."
            )
        if line.farm in weights:
            raise InputError(
                f"{line.place}: {names.quoted(line.farm)} is in {names.quoted(name)} twice. Keep "
                "one line."
            )
        weights[line.farm] = line.weight
        try:
            Portfolio(name, {line.farm: line.weight}, receiver)
        except InputError as error:
            raise InputError(f"{line.place}: {error}") from None
    return Portfolio(name, weights, receiver)
