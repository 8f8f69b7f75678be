"""What all parts of the schema share."""

from collections.abc import Sized

from pydantic import BaseModel, ConfigDict


class Stored(BaseModel):
    """A part of the schema. A field that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def require_lengths(what: str, length: int, *arrays: Sized) -> None:
    """For validators: arrays that run over the same things must be equally long."""
    if any(len(array) != length for array in arrays):
        raise ValueError(f"{what} must have {length} entries")
