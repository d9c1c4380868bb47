"""Notices are plain texts. These kinds of them let a front door show some more strongly."""


class Caution(str):
    """A notice that the values are probably wrong as they were read."""


class Suspicion(Caution):
    """A caution about a stretch of output that a working wind farm does not produce."""
