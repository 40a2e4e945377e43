"""Leave shapes out of the fit, by name or by flag. They keep their rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from torchroth._util.text import listing, quoted
from torchroth.data.batch import EXCLUDED, Cloud
from torchroth.errors import TorchrothError
from torchroth.readers.labels import folded

# Any other single word, such as a mistyped name, is not looked for within flags.
_SHORT_FLAGS = ("border", "hole", "pieces", "crowd", "break", "blur")


def exclusions(exclude: Any) -> tuple[str, ...]:
    if exclude is None:
        return ()
    is_list = isinstance(exclude, Iterable) and not isinstance(exclude, str | bytes)
    entries = list(exclude) if is_list else [exclude]
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | Integral):
            raise TorchrothError(
                f"exclude must list names of shapes or flags as text, as in [a/3,border], but it "
                f"has {quoted(str(entry))}, a {type(entry).__name__}."
            )
    return tuple(dict.fromkeys(map(str, entries)))


def without(clouds: Sequence[Cloud], entries: Sequence[str], notices: list[str]) -> list[Cloud]:
    """An entry that is a shape's name is not taken for a flag as well."""
    names = {cloud.name for cloud in clouds}
    flags = list(dict.fromkeys(flag for cloud in clouds for flag in cloud.flags))
    meant = {entry: _flags_meant(entry, flags) for entry in entries if entry not in names}
    if unmatched := [entry for entry, found in meant.items() if not found]:
        alike = {folded(name): name for name in names}
        shown = [
            f"{entry!r} (is it {alike[folded(entry)]!r}?)"
            if folded(entry) in alike
            else repr(entry)
            for entry in unmatched
        ]
        notices.append(
            f"exclude: no shape has the name or flag {listing(shown, 8)}. The flags that were "
            f"found on reading: {listing(flags) or 'none'}."
        )
    named = names.intersection(entries)
    unwanted = {flag for found in meant.values() for flag in found}
    kept = []
    for cloud in clouds:
        reasons = ["by name"] if cloud.name in named else []
        reasons += [flag for flag in cloud.flags if flag in unwanted]
        kept.append(replace(cloud, problem=EXCLUDED + reasons[0]) if reasons else cloud)
    if all(cloud.problem for cloud in kept):
        raise TorchrothError(f"exclude={listing(entries)} leaves no shape to fit.")
    return kept


def _flags_meant(entry: str, flags: Sequence[str]) -> list[str]:
    words = entry.casefold().split()
    is_part = len(words) > 1 or entry.strip().casefold() in _SHORT_FLAGS
    return [
        flag
        for flag in flags
        if folded(flag) == folded(entry) or (is_part and " ".join(words) in flag.casefold())
    ]
