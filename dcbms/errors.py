"""Errors that the user can mend."""


class DcbmsError(Exception):
    """Base of every error that the user can mend."""


class QualityGateError(DcbmsError):
    """The fit ran, but fell short of a quality gate that the user set."""


class Serious(str):
    """A warning that puts the answer in doubt. It is shown first, and says what to do."""

    __slots__ = ()
