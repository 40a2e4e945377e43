"""Values as labels, and labels that look alike."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable


def as_text(value: object) -> str:
    """A whole number has no decimals, and a missing value is empty."""
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def folded(label: str) -> str:
    """Without letter case or spacing."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def spelt_alike(labels: Iterable[str]) -> list[str]:
    """Labels that differ invisibly, in spaces or in how accents are coded, are spelt alike."""
    first: dict[str, str] = {}
    return [first.setdefault(" ".join(unicodedata.normalize("NFC", t).split()), t) for t in labels]


def lookalikes(labels: Iterable[str | None]) -> list[str]:
    """Each set of labels that differ only in case or spacing, as text for a message."""
    spellings: dict[str, list[str]] = defaultdict(list)
    for label in filter(None, dict.fromkeys(labels)):
        spellings[folded(label)].append(repr(label))
    return [" and ".join(each) for each in spellings.values() if len(each) > 1]
