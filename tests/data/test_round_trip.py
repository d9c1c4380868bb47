"""A known series, written in a seeded mix of forms, reads back unchanged."""

import csv
import gzip
import io
import random
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flwr_vertical_gmm.data.columns.units import converted
from flwr_vertical_gmm.errors import InputError

# Each span holds a clock change, and a day past the twelfth.
SPANS = [
    ("Europe/Vienna", "2023-03-25"),
    ("Europe/Vienna", "2023-10-28"),
    ("Europe/Dublin", "2021-10-30"),
    ("Pacific/Auckland", "2023-09-23"),
    ("America/Chicago", "2023-03-11"),
    ("Asia/Kolkata", "2024-02-28"),
]
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %m %Y", "%d-%b-%Y", "%Y/%m/%d"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
ABSOLUTE = ["offset", "epoch", "milliseconds"]
LOCAL = ["joined", "split", "interval", "two_ends", "serial", "end", "24:00"]
FARMS = ["Nørre Å", "south_2"]


class Export:
    """Three days of two farms, and one random way of writing them."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        pick = self.random.choice
        name, day = pick(SPANS)
        self.zone, self.step = ZoneInfo(name), pick([900, 1800, 3600])
        midnight = datetime.fromisoformat(day).replace(tzinfo=self.zone)
        span = (midnight.timestamp(), (midnight + timedelta(days=3)).timestamp())
        self.times = np.arange(*map(int, span), self.step)
        rng = np.random.default_rng(seed)
        self.power = rng.integers(-5, 6000, (2, len(self.times))) * 0.024
        self.power[rng.random(self.power.shape) < 0.05] = np.nan
        self.form = pick([*ABSOLUTE, *LOCAL, "period", "day_rows"])
        self.shape = "long" if self.form == "day_rows" else pick(["wide", "long", "turbines"])
        self.date, self.clock = pick(DATES), pick(CLOCKS)
        self.unit, self.unit_place = pick(["MW", "kW", "kWh", "MWh"]), pick(["name", "row", ""])
        self.decimal, self.group = pick([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")])
        self.missing = pick(["", "NaN", "n/a", "-", "#N/A", "NULL"])
        self.options = [f"timezone={name}"]
        if self.form == "day_rows" or not self.unit_place:
            self.unit_place = ""
            self.options.append(f"unit={self.unit}")
        self.options += ["stamps=end"] * (self.form == "end")
        self.options += ["sum=true"] * (self.shape == "turbines")

    def local(self, seconds):
        return datetime.fromtimestamp(int(seconds), UTC).astimezone(self.zone)

    def time_cells(self, seconds):
        start, end = self.local(seconds), self.local(seconds + self.step)
        both = f"{self.date} {self.clock}"
        midnight = start.replace(hour=0, minute=0, fold=0).timestamp()
        serial = (start.replace(tzinfo=None) - datetime(1899, 12, 30)) / timedelta(days=1)
        minutes = start.hour * 60 + start.minute + self.step // 60
        period = {
            "Date": f"{start:{self.date}}",
            "Period": int(seconds - midnight) // self.step + 1,
        }
        return {
            "offset": {"Timestamp": start.isoformat()},
            "epoch": {"Time": seconds},
            "milliseconds": {"Time": seconds * 1000},
            "joined": {"Date/Time": f"{start:{both}}"},
            "split": {"Date": f"{start:{self.date}}", "Time": f"{start:{self.clock}}"},
            "interval": {"MTU": f"{start:{both}} - {end:{both}}"},
            "two_ends": {"From": f"{start:{both}}", "To": f"{end:{both}}"},
            "serial": {"Time": f"{serial:.6f}".replace(".", self.decimal)},
            "end": {"Time": f"{end:{both}}"},
            "24:00": {"Time": f"{start:{self.date}} {minutes // 60:02}:{minutes % 60:02}"},
            "period": period,
            "day_rows": period,
        }[self.form]

    def number(self, megawatts):
        if np.isnan(megawatts):
            return self.missing
        value = megawatts * (1000 if self.unit[0] == "k" else 1)
        value *= self.step / 3600 if self.unit[-1] == "h" else 1
        return f"{value:,.4f}".translate({ord(","): self.group, ord("."): self.decimal})

    def records(self):
        for index, seconds in enumerate(self.times):
            time, values = (
                self.time_cells(seconds),
                dict(zip(FARMS, self.power[:, index], strict=True)),
            )
            if self.shape == "wide":
                yield time | {farm: self.number(value) for farm, value in values.items()}
                continue
            for farm, value in values.items():
                if self.shape == "long":
                    yield time | {"Site": farm, "Output": self.number(value)}
                    continue
                for turbine, share in (("T1", 0.2), ("T2", 0.8)):
                    output = self.number(value * share)
                    yield time | {"Site": farm, "Turbine": turbine, "Output": output}

    def table(self):
        records = list(self.records())
        if self.form == "day_rows":
            days = {}
            for each in records:
                key = {"Site": each["Site"], "Date": each["Date"]}
                empty = {f"TP{n + 1}": "" for n in range(90_000 // self.step)}
                days.setdefault(tuple(key.values()), key | empty)[f"TP{each['Period']}"] = each[
                    "Output"
                ]
            records = list(days.values())
        rows = [[str(cell) for cell in each.values()] for each in records]
        if self.form not in LOCAL:
            rows += self.random.sample(rows, 2)
            self.random.shuffle(rows)
        elif self.random.random() < 0.3:
            rows.reverse()
        style = self.random.choice([str, str.upper, str.lower, " {} ".format])
        header = [name if name in FARMS else style(name) for name in records[0]]
        units = [self.unit if name in (*FARMS, "Output") else "" for name in records[0]]
        if self.unit_place == "name":
            header = [
                f"{name} [{unit}]" if unit else name
                for name, unit in zip(header, units, strict=True)
            ]
        return [header, *[units] * (self.unit_place == "row")], rows

    def dressed(self, header, rows):
        rows = [*header, *rows]
        if self.random.random() < 0.3:
            rows.insert(self.random.randrange(len(header), len(rows)), [])
        if self.random.random() < 0.3:
            rows = [["Report; wind, all sites"], ["Exported", "2024-05-06 07:08"], [], *rows]
        if self.random.random() < 0.3:
            rows += [[], ["End of report"]]
        return [["", *row, ""] for row in rows] if self.random.random() < 0.2 else rows

    def text(self, rows):
        pick, text = self.random.choice, io.StringIO()
        csv.writer(
            text,
            delimiter=pick(",;\t|"),
            quoting=pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            lineterminator=pick(["\n", "\r\n", "\r"]),
        ).writerows(rows)
        return text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))

    def saved(self, write):
        header, rows = self.table()
        container = self.random.choice(["csv"] * 4 + ["gz", "zip", "folder", "xlsx", "parquet"])
        content = io.BytesIO()
        if container == "folder":
            cut = len(rows) // 5
            for name, part in (("2023-01", rows[:cut]), ("2023-02", rows[cut:])):
                state = self.random.getstate()
                path = write(self.text(self.dressed(header, part)), f"months/{name}.csv")
                self.random.setstate(state)
            self.options += ["day_first=true"] * self.date.startswith("%d")
            self.options += [f"step={self.step}"]
            return path.parent
        if container == "parquet" and len(header) == 1:
            pd.DataFrame(rows, columns=header[0]).to_parquet(content)
        elif container == "xlsx":
            book = openpyxl.Workbook()
            for row in self.dressed(header, rows):
                book.active.append(row)
            book.save(content)
        elif container == "zip":
            with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("data.csv", self.text(self.dressed(header, rows)))
        else:
            text = self.text(self.dressed(header, rows))
            content.write(gzip.compress(text) if container == "gz" else text)
        return write(content.getvalue(), f"export.{container}")


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_forms_reads_back_unchanged(seed, write, read):
    export = Export(seed)
    farms = {farm.name: farm for farm in read(export.saved(write), *export.options).farms}
    assert set(farms) == set(FARMS)
    for name, power in zip(FARMS, export.power, strict=True):
        farm = farms[name]
        assert farm.step == export.step
        np.testing.assert_array_equal(farm.times, export.times)
        np.testing.assert_allclose(converted(farm.power, farm.unit, "MW"), power, rtol=1e-12)


@pytest.mark.parametrize("seed", range(80))
def test_a_damaged_file_is_read_or_refused_by_name(seed, write, read):
    export = Export(seed)
    header, rows = export.table()
    content = bytearray(export.text(export.dressed(header, rows[:30])))
    for _ in range(export.random.randint(1, 4)):
        place = export.random.randrange(len(content))
        junk = export.random.choice([b"", b'"', b",", b";", b"\n", b"9", b"-", b"\xff", b"x", b" "])
        content[place : place + export.random.choice([0, 1, 1, 20])] = junk
    try:
        fleet = read(bytes(content), *export.options)
    except InputError as error:
        assert "export.csv" in str(error)
    else:
        assert all((np.diff(farm.times) == farm.step).all() for farm in fleet.farms)
