"""Small exports with made-up values, and ways to check how they were read."""

import re
import shlex

import numpy as np

NAN = np.nan
CLEAN = "time,north\n2024-01-31T00:00Z,1.5\n2024-01-31T01:00Z,2.5\n"
NORTH = {"north": {"2024-01-31T00:00Z": 1.5, "2024-01-31T01:00Z": 2.5}}
VIENNA = "timezone=Europe/Vienna"
CHICAGO = "timezone=America/Chicago"


def timed(*times, header="time"):
    return f"{header};north\n" + "".join(f"{t};{n}.5\n" for n, t in enumerate(times, start=1))


def valued(*values, header="north", separator=";"):
    rows = (f"2024-01-31T{hour:02}:00Z{separator}{value}\n" for hour, value in enumerate(values))
    return f"time{separator}{header}\n" + "".join(rows)


def table(header, rows, minutes=60, start="2024-01-31T00:00", zone="Z"):
    times = np.datetime64(start) + np.arange(len(rows)) * minutes
    return f"time,{header}\n" + "".join(
        f"{t}{zone},{r}\n" for t, r in zip(times, rows, strict=True)
    )


WIDE = table("north,south", ["1,10", "2,20"])


def check(fleet, **expected):
    np.testing.assert_equal({farm.name: farm.power for farm in fleet.farms}, expected)


def wind(count, seed=0):
    """Values from 5 to 45 that rise as often as they fall."""
    return np.random.default_rng(seed).uniform(5, 45, count).round(2)


def start_of(fleet):
    return str(fleet.farms[0].times[0].astype("datetime64[s]").astype("datetime64[m]"))


def told(fleet, pattern):
    return [text for text in fleet.notices if re.search(pattern, text)]


def remedies(message):
    """The options that a message names, as a shell would pass them to `--read`."""
    word = r"('[^']*'|\S+?)(?:(?<!=)|(?= |$))(?=[.,;]?(?: |$))"
    found = re.findall(rf"--(read|time|timezone|power|unit) {word}", str(message))
    return [("" if flag == "read" else f"{flag}=") + shlex.split(text)[0] for flag, text in found]
