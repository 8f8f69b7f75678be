"""Errors that the user can mend."""


class DcbmsError(Exception):
    """Base of every error that the user can mend."""


class QualityGateError(DcbmsError):
    """The fit ran, but fell short of a quality gate that the user set."""
