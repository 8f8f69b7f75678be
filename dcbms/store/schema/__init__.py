"""The schema of `scan.json` in the current format.

The field names here are the format, whatever the classes that they are made from call theirs. That
is what lets those be renamed. Each class has `of`, which makes it from such an object, and
`restore`, which makes the object. A field's default is what every fit had before it was added.
"""

from collections.abc import Sized

from pydantic import BaseModel, ConfigDict


class Stored(BaseModel):
    """A part of the schema. A field that it does not know is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def require_lengths(what: str, length: int, *arrays: Sized) -> None:
    """Check, in a validator, that arrays which run over the same things are equally long."""
    if any(len(array) != length for array in arrays):
        raise ValueError(f"{what} must have {length} entries")
