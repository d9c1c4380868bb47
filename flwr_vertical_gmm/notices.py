"""The kinds of notice. A notice is a text for the user, and a plain `str` is a mere note.

Code that must treat one notice differently from another goes by its class, and never by its words.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


class Progress(str):
    """A step that went as it should."""


class Caution(str):
    """A warning: something is probably wrong."""


class Suspicion(Caution):
    """A stretch of output that a working wind farm does not produce."""


class Outage(Caution):
    """A farm made forecasts without its weather, extras or bought forecast."""


class Contradiction(Caution):
    """A farm produced more than its schedule of outages allows."""


class NotConverged(Caution):
    """EM reached its last iteration before it met its tolerance."""


class _Warner(logging.Handler):
    def __init__(self, warn: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._warn = warn

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # A full disk must not end a service by way of its log.
            self._warn(Caution(record.getMessage()))


@contextmanager
def logged_cautions_to(warn: Callable[[str], None]) -> Iterator[None]:
    """A farm's own warnings are logged, since they must not leave its node. Where one user is
    the farm's owner and the listener too, they go to `warn` in place of the root logger. Handlers
    that the user gave the package's logger still get them.
    """
    log = logging.getLogger(__package__)
    before = log.handlers, log.propagate
    own = [each for each in log.handlers if not isinstance(each, _Warner)]
    log.handlers, log.propagate = [*own, _Warner(warn)], False
    try:
        yield
    finally:
        log.handlers, log.propagate = before
