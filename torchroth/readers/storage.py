"""Bytes from files and archives, and text from bytes, within the limits. gzip is seen through."""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from torchroth import limits
from torchroth._util.text import decoding, quoted
from torchroth.errors import TorchrothError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_GZIP_START = b"\x1f\x8b\x08"
_START_BYTES = 512
_CHUNK_BYTES = 2**22


def unzipped_name(path: Path) -> Path:
    """Without the `.gz` of `cells.csv.gz`."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def is_gzipped(path: Path) -> bool:
    with decoding(str(path), "a file"), path.open("rb") as file:
        return file.read(len(_GZIP_START)) == _GZIP_START


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    is_packed = is_gzipped(path)
    with (
        decoding(str(path), "a gzip file" if is_packed else "a file"),
        gzip.open(path) if is_packed else path.open("rb") as file,
    ):
        yield cast(IO[bytes], file)


def read_start(path: Path) -> bytes:
    """The first bytes of a file, which tell its format."""
    with opened(path) as file:
        start = file.read(_START_BYTES)
    if not start:
        raise TorchrothError(f"{path}: the file is empty.")
    return start


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    limit = limit or limits.MAX_FILE_BYTES
    with opened(path) as file:
        limits.check_limit(path.stat().st_size, limit, "bytes", str(path))
        if isinstance(file, gzip.GzipFile):
            # Its stated size wraps round at 4 GB, so it is measured first, and none of it is kept.
            limit = min(limit, limits.MAX_UNZIPPED_BYTES)
            while file.read(_CHUNK_BYTES):
                limits.check_limit(file.tell(), limit, "bytes once unzipped", str(path))
            file.seek(0)
        return file.read()


def inflate(data: memoryview, where: str, earlier: int = 0, header: bool = True) -> bytes:
    """Undo zlib's compression, if with the `earlier` bytes of its file the result is in bounds."""
    bits = zlib.MAX_WBITS if header else -zlib.MAX_WBITS
    stream = zlib.decompressobj(bits)
    size = earlier
    step = _CHUNK_BYTES // 256  # deflate packs at most about a thousand bytes into one
    for start in range(0, len(data), step):
        size += len(stream.decompress(data[start : start + step]))
        limits.check_limit(size, limits.MAX_UNZIPPED_BYTES, "bytes once unzipped", where)
    return zlib.decompress(data, bits)


def open_zip(path: Path) -> zipfile.ZipFile:
    """Open an archive whose stated sizes are in bounds; `zipfile` never reads past those."""
    with decoding(str(path), "a zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(read_bytes(path)))
    entries = archive.infolist()
    limits.check_limit(len(entries), limits.MAX_FILES, "zipped files", str(path))
    size = sum(entry.file_size for entry in entries)
    limits.check_limit(size, limits.MAX_UNZIPPED_BYTES, "bytes once unzipped", str(path))
    return archive


def read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    # Without a size, a whole entry is inflated before its stated size is applied.
    with archive.open(entry) as file:
        return file.read(entry.file_size)


def read_text(path: Path, encoding: str | None, notices: list[str]) -> str:
    """Decode a file, with `\\n` line ends. A byte-order mark outranks `encoding`."""
    data = read_bytes(path, limits.MAX_TEXT_BYTES)
    known = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    known = known or _unmarked_utf16(data)
    guessed = False
    try:
        text = data.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            raise TorchrothError(
                f"{path}: is not valid {known} text at byte {getattr(error, 'start', 0):,}. "
                "It is damaged, or `encoding` should name another encoding."
            ) from None
        text, guessed = _western(data), True
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        line_number = text.count("\n", 0, text.index("\0")) + 1
        raise TorchrothError(
            f"{path}: is neither text nor a known binary format (zero byte, line {line_number})."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if guessed:
        lines = enumerate(io.StringIO(text), 1)
        number, line = next((number, line) for number, line in lines if not line.isascii())
        notices.append(
            f"{path}: is not UTF-8 and was read as Windows-1252, so line {number} is "
            f"{quoted(line.strip())}. If that looks wrong, set `encoding`, such as "
            "encoding=cp1251, mac_roman or shift_jis."
        )
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _western(data: bytes) -> str:
    mixed = data.decode(errors="surrogateescape")
    # Files joined from two sources hold both; UTF-8 seldom arises by chance.
    if len(data) - len(mixed) > len(_STRAY_BYTE.findall(mixed)):
        return _STRAY_BYTE.sub(lambda byte: _western(bytes([ord(byte[0]) - 0xDC00])), mixed)
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")  # keeps every byte, so distinct names stay distinct
