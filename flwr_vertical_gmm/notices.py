"""The kinds of notice. A notice is a text for the user, and a plain `str` is a mere note.

Code that must treat one notice differently from another goes by its class, and never by its words.
"""


class Caution(str):
    """A warning: something is probably wrong."""


class Suspicion(Caution):
    """A stretch of output that a working wind farm does not produce."""


class NotConverged(Caution):
    """EM reached its last iteration before it met its tolerance."""
