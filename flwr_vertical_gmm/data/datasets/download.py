"""Fetching a file over HTTP, with retries and bounds on its time and size."""

import time
from collections.abc import Callable

import httpx

from flwr_vertical_gmm.data import limits
from flwr_vertical_gmm.errors import InputError

_PAUSES = (1.0, 3.0, 9.0)
_SILENCE_SECONDS, _TOTAL_SECONDS = 30.0, 300.0
_LARGEST = 50_000_000
_PASSING = {408, 425, 429, 500, 502, 503, 504}


def download(url: str, report: Callable[[str], None]) -> bytes:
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
