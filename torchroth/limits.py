"""Sizes past which input is refused before memory is taken. All lie well above real use."""

from torchroth.errors import TorchrothError

MAX_FILE_BYTES = 1_000_000_000
MAX_TEXT_BYTES = 1_000_000_000
MAX_UNZIPPED_BYTES = 1_000_000_000
MAX_TABLE_CELLS = 150_000_000
MAX_FILES = 1_000_000
MAX_PIXELS = 175_000_000
MAX_PHOTOGRAPH_PIXELS = 80_000_000
MAX_TOTAL_PIXELS = 2_000_000_000  # of masks; a photograph's pixel takes the room of four
MAX_PAGES = 1_000_000
MAX_SHAPES = 1_000_000
MAX_POINTS = 30_000_000
MAX_TOTAL_POINTS = 200_000_000
MAX_JSON_VALUES = 40_000_000
MAX_XML_TAGS = 1_000_000
MAX_SVG_POINTS = 1_000_000
MAX_GRID = 16_384
MAX_DEGREE = 65_536
MAX_CLUSTERS = 100
MAX_LANDMARKS = 200  # of different names
MAX_PROCESS_DEGREE = 64  # its sweep factorises a matrix of 4 degree + 2 rows for each shape
# Areas and moments of larger coordinates would overflow.
MAX_COORDINATE = 1e50


def check_limit(count: int, limit: int, unit: str, where: str) -> None:
    """Refuse `count` of `unit`, such as "pixels", found in `where` if it is past `limit`."""
    if count > limit:
        raise TorchrothError(f"{where}: {count:,} {unit} is past the limit of {limit:,}.")
