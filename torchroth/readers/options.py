"""The choices that settle how an ambiguous file is read."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from torchroth.errors import TorchrothError

KINDS = ("auto", "points", "polygons", "mask", "labels", "image")
ROLES = ("shape", "x", "y", "group", "angle", "image", "tracer", "missing")

# Marks, until `design` takes it off, a shape whose own table had the column of `columns.group`.
GROUPED = "\0grouped"

Columns = Mapping[str, str | int | Sequence[str | int]]


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read` that the format readers need; `read` documents them."""

    kind: str = "auto"
    encoding: str | None = None
    decimal: str | None = None
    columns: Columns | None = None
    sheet: str | int | None = None
    channel: str | int | None = None
    page: int | str | None = None
    background: float | str | None = None
    group: str | None = None  # a heading that `metadata` or `folders` supplies
    replicate: str | None = None
    covariates: tuple[str, ...] = ()
    pixel_size: tuple[float, float] | None = None
    as_examples: bool = False

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise TorchrothError(f"kind={self.kind} is not one of {', '.join(KINDS)}.")
        if self.decimal not in (None, "point", "comma", ".", ","):
            raise TorchrothError(f"decimal={self.decimal} is neither point nor comma.")
        if self.columns is not None and not (
            isinstance(self.columns, Mapping) and set(self.columns) <= set(ROLES)
        ):
            raise TorchrothError(
                f"columns={self.columns} must map some of {', '.join(ROLES)}, replicate to a "
                "column's heading, or to its number counted from 0."
            )
        for role, column in (self.columns or {}).items():
            if isinstance(column, list | tuple) and (role != "shape" or not column):
                raise TorchrothError(f"columns={self.columns}: only shape takes a list of columns.")
        if not isinstance(self.replicate, str | None):
            raise TorchrothError(f"columns.replicate={self.replicate} must be a heading.")
        if not (isinstance(self.background, Real) or self.background in (None, "white", "black")):
            raise TorchrothError(f"background={self.background} is not a number, white or black.")
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError):
                raise TorchrothError(
                    f"encoding={self.encoding} is not a known text encoding, such as utf-8, "
                    "cp1252 or shift_jis."
                ) from None
