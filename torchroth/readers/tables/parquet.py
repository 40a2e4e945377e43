"""Parquet and GeoParquet tables, as cells of text."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from torchroth import limits
from torchroth._util.text import decoding
from torchroth.readers.extras import import_extra
from torchroth.readers.storage import read_bytes
from torchroth.readers.tables.cells import as_cells
from torchroth.readers.tables.grid import Cells, collect

PARQUET_START = b"PAR1"
_ROWS_AT_ONCE = 20_000


def grid_from_parquet(path: Path, where: str) -> Cells:
    """The headings are the first row, and the other rows are counted from 0."""
    parquet = import_extra("pyarrow.parquet", "parquet", where, "a Parquet table")
    import pyarrow

    with decoding(where, "a Parquet table"):
        data = pyarrow.BufferReader(read_bytes(path))
        stated = parquet.read_metadata(data)
        limits.check_limit(stated.num_rows, limits.MAX_POINTS, "rows", where)
        groups = [stated.row_group(n) for n in range(stated.num_row_groups)]
        size = sum(group.total_byte_size for group in groups)
        limits.check_limit(size, limits.MAX_UNZIPPED_BYTES, "bytes once unzipped", where)
        limits.check_limit(
            stated.num_rows * stated.num_columns, limits.MAX_TABLE_CELLS, "cells", where
        )
        # Text stays in its dictionary until its size is known, as one value may fill every row.
        file = parquet.ParquetFile(
            data, read_dictionary=stated.schema.names, page_checksum_verification=True
        )
        rows = chain([file.schema_arrow.names], _rows(file, where))
        return collect(enumerate(rows, -1), where)


def _rows(file: Any, where: str) -> Iterator[list[str]]:
    import pyarrow.compute

    size = 0
    for batch in file.iter_batches(_ROWS_AT_ONCE, use_threads=False):
        batch.validate(full=True)
        columns = []
        for column in batch.columns:
            size += column.nbytes
            if pyarrow.types.is_dictionary(column.type):
                lengths = pyarrow.compute.binary_length(column.dictionary).take(column.indices)
                size += (lengths.sum().as_py() or 0) - column.dictionary.nbytes
            limits.check_limit(size, limits.MAX_UNZIPPED_BYTES, "bytes once unzipped", where)
            if pyarrow.types.is_dictionary(column.type):
                column = column.dictionary_decode()
            columns.append(as_cells(column.to_pylist()))
        yield from map(list, zip(*columns))
