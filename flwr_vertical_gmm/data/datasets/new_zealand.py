"""Building the New Zealand wind tables from the Electricity Authority's monthly files."""

import gzip
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import httpx
import numpy as np

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.data.assembly.reading import Reader
from flwr_vertical_gmm.data.assembly.readings import Readings, at_one_step, combined, on_one_grid
from flwr_vertical_gmm.data.columns import names
from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.data.farm import FarmData
from flwr_vertical_gmm.data.options import ReadOptions
from flwr_vertical_gmm.data.time.zones import instants, parse_zone
from flwr_vertical_gmm.data.writing import clean_table, csv_line
from flwr_vertical_gmm.errors import InputError
from flwr_vertical_gmm.files import write_atomically

ADDRESS = (
    "https://emidatasets.blob.core.windows.net"
    "/publicdata/Datasets/Wholesale/Generation/Generation_MD"
)
ATTRIBUTION = (
    "Generation data provided by the Electricity Authority (New Zealand) under CC BY 4.0 "
    "(https://creativecommons.org/licenses/by/4.0/), from its monthly Generation_MD files. "
    "Modified: wind rows only, summed per farm, kWh per trading period converted to mean MW, and "
    "times converted to the UTC start of the interval. Capacities are the figures of the Energy "
    "Efficiency and Conservation Authority (EECA)."
)
# The monthly files hold no capacities. These are EECA's, in MW.
CAPACITIES = {
    "mill_creek": 60.0,
    "te_apiti": 90.0,
    "te_rere_hau": 48.5,
    "te_uku": 64.4,
    "turitea": 222.0,
    "twf_12": 73.0,
    "twf_3": 93.0,
    "waipipi": 133.0,
    "west_wind": 142.6,
    "white_hill": 58.0,
}
_FIRST_MONTH = np.datetime64("1997-01")
Report = Callable[[str], None]
_PAUSES = (1.0, 3.0, 9.0)
_SILENCE_SECONDS, _TOTAL_SECONDS = 30.0, 300.0
_LARGEST = 50_000_000
_PASSING = {408, 425, 429, 500, 502, 503, 504}


def months_between(first: str, last: str) -> list[str]:
    """Every month from `first` to `last`, as YYYY-MM."""
    now = np.datetime64(f"{datetime.now(UTC):%Y-%m}")
    for flag, text in (("--from", first), ("--to", last)):
        if not re.fullmatch(r"[0-9]{4}-(0[1-9]|1[0-2])", text):
            raise InputError(f"{flag} cannot be {names.quoted(text)}. Write a month as 2022-01.")
        if not _FIRST_MONTH <= np.datetime64(text) <= now:
            raise InputError(f"{flag} cannot be {text}. Give a month from {_FIRST_MONTH} to {now}.")
    if first > last:
        raise InputError(f"--from {first} is after --to {last}. Swap them.")
    return [str(month) for month in np.arange(np.datetime64(first), np.datetime64(last) + 1)]


def build(months: Sequence[str], source: str, out: Path, report: Report) -> list[Path]:
    """Write the tables for `months` into `out`. `source` is an address or a folder."""
    series: list[Readings] = []
    for count, month in enumerate(months, start=1):
        found, how = _month(month, source, out / "monthly", report)
        series += map(_in_megawatts, found)
        report(f"[{count}/{len(months)}] {month} {how}")
    series = sorted(combined(series, []), key=lambda each: each.data.name)
    hourly = _rated(on_one_grid(at_one_step(series, 3600)), report)
    capacities = [("farm", "capacity_mw"), *((f.name, str(CAPACITIES[f.name])) for f in hourly)]
    contents: dict[str, bytes | str] = {
        "hourly.csv": "".join(clean_table(hourly, decimals=2)),
        "capacities.csv": "".join(map(csv_line, capacities)),
        "half_hourly.csv.gz": gzip.compress(
            "".join(clean_table(on_one_grid(series))).encode(), mtime=0
        ),
        "ATTRIBUTION.txt": ATTRIBUTION + "\n",
    }
    for name, content in contents.items():
        write_atomically(out / name, content)
    return [out / name for name in contents]


def _month(month: str, source: str, cache: Path, report: Report) -> tuple[list[Readings], str]:
    name = f"{month.replace('-', '')}_Generation_MD.csv"
    if not source.lower().startswith(("http://", "https://")):
        path = Path(source).expanduser() / name
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Download it from {ADDRESS}/{name}.")
        return _read(path, month), "read"
    path = cache / name
    if path.is_file():
        try:
            return _read(path, month), "from the cache"
        except InputError as error:
            report(f"{error} Downloading it again.")
    write_atomically(path, _download(f"{source.rstrip('/')}/{name}", report))
    try:
        return _read(path, month), "downloaded"
    except InputError:
        path.unlink()  # An error page must not stay in the cache.
        raise


def _read(path: Path, month: str) -> list[Readings]:
    """One month's wind farms, after checking that the file is that month's."""
    reader = Reader(path, ReadOptions(), require_timezone=True)
    try:
        series = reader.read()
    except InputError as error:
        raise InputError(f"{path} is no usable Generation_MD file. {error}") from error
    bounds = (np.datetime64(month) + np.arange(2)).astype("datetime64[s]").astype(np.int64)
    start, end = instants(bounds, parse_zone("Pacific/Auckland"))[0]
    lines = path.read_bytes().strip().splitlines()
    cut_short = lines[-1].count(b",") < lines[0].count(b",")
    if cut_short or not all(
        each.keyed and start <= each.data.times[0] and each.data.times[-1] < end for each in series
    ):
        raise InputError(f"{path} is not the whole Generation_MD file of {month}. Fetch it again.")
    return series


def _rated(farms: Sequence[FarmData], report: Report) -> list[FarmData]:
    if others := [farm.name for farm in farms if farm.name not in CAPACITIES]:
        report(f"Only in half_hourly.csv.gz, having no known capacity: {names.listed(others)}.")
    if not (rated := [farm for farm in farms if farm.name in CAPACITIES]):
        raise InputError("No farm of known capacity ran in these months. Choose later ones.")
    return rated


def _in_megawatts(series: Readings) -> Readings:
    """Convert before averaging, so that the hours are the means of the half hours as written."""
    power = converted(series.data.power, series.data.unit, "MW")
    farm = replace(series.data, name=series.data.name.lower(), power=power, unit="MW")
    return replace(series, data=farm)


def _download(url: str, report: Callable[[str], None]) -> bytes:
    """The body at `url`. A failure that may pass is reported and tried again."""
    pauses = list(_PAUSES)
    while True:
        try:
            return _get(url)
        except httpx.HTTPStatusError as error:
            status = error.response.status_code
            cause, passing = f"the server answered {status}", status in _PASSING
            cause += ", so that month may not be published" if status == 404 else ""
        except (httpx.InvalidURL, httpx.UnsupportedProtocol, httpx.TooManyRedirects) as error:
            cause, passing = str(error).rstrip("."), False
        except httpx.HTTPError as error:
            cause, passing = str(error).rstrip(".") or type(error).__name__, True
        if not passing or not pauses:
            raise InputError(
                f"{url}: {cause}. Check the months and the connection and run the command again, "
                "or download the files by hand and give their folder as --source."
            )
        report(f"{url}: {cause}. Trying again in {pauses[0]:g} s.")
        time.sleep(pauses.pop(0))


def _get(url: str) -> bytes:
    deadline, body = time.monotonic() + _TOTAL_SECONDS, bytearray()
    with httpx.stream("GET", url, timeout=_SILENCE_SECONDS, follow_redirects=True) as response:
        response.raise_for_status()
        for chunk in response.iter_bytes():
            body += chunk
            limits.check(url, len(body), _LARGEST, "bytes in a download")
            if time.monotonic() > deadline:
                raise httpx.ReadTimeout(f"it took more than {_TOTAL_SECONDS:g} s")
    return bytes(body)
