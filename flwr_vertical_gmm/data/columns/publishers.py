"""Conventions that publishers document but leave out of their files."""

from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.files.text_table import TextTable
from flwr_vertical_gmm.data.options import ReadOptions

_KNOWN = [
    (
        "AEMO's dispatch data",
        {"settlementdate", "duid"},
        ReadOptions(time="SETTLEMENTDATE", timezone="UTC+10", stamps="end", unit="MW"),
    ),
    (
        "the Electricity Authority's Generation_MD",
        {"gencode", "poccode", "fuelcode", "tradingdate", "tp1"},
        ReadOptions(
            timezone="Pacific/Auckland",
            unit="kWh",
            step=1800,
            farm_column="Gen_Code",
            turbine_column="POC_Code",
            sum=True,
            where=["Fuel_Code=Wind"],
            absent="zero",
            empty="gap",
            numbering="elapsed",
            day_start="00:00",
        ),
    ),
]


def with_conventions(table: TextTable, options: ReadOptions, notices: list[str]) -> ReadOptions:
    """The user's options, completed by the publisher's if the header shows who that is."""
    header = set(map(names.squeezed, table.names))
    for publisher, columns, conventions in _KNOWN:
        if columns <= header:
            merged = conventions.overridden_by(options)
            added = [
                f"{key}={','.join(value) if isinstance(value, list) else value}"
                for key, value in vars(merged).items()
                if value != getattr(options, key)
            ]
            if added:
                notices.append(
                    f"{table.source}: it has the columns of {publisher}, and was read with "
                    f"{', '.join(added)}. Any option of yours takes their place."
                )
            return merged
    return options
