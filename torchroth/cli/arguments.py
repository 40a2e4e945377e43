"""Let paths be typed as they are, though Hydra's grammar trips on commas, brackets and accents."""

import os
import re
from collections.abc import Sequence

from hydra.core.override_parser.types import Quote, QuotedString

PATH_KEYS = (
    "input",
    "output",
    "centres",
    "labels",
    "examples",
    "landmarks",
    "metadata",
    "population",
    "experiment.data",
    "priors.process",
)
_SWEEP_FLAGS = ("-m", "--multirun")
_OVERRIDE = re.compile(r"~[A-Za-z_][\w.]*$|[+~]{0,2}[A-Za-z_][\w./@-]*=")
_QUOTED_OR_LIST = re.compile(r"""'.*'|".*"|\[.*\]|null|""")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Bare paths become `input`, and the values of `PATH_KEYS` are quoted."""
    if not arguments:
        return ["--help"]
    flags = [each for each in arguments if each in _SWEEP_FLAGS][:1]
    rest = [each for each in arguments if each not in _SWEEP_FLAGS]
    sweep = bool(flags) or "hydra.mode=MULTIRUN" in rest
    # From Hydra's first flag on, a bare word may be that flag's value.
    end = next((i for i, each in enumerate(rest) if _is_flag(each)), len(rest))
    paths = [each for each in rest[:end] if _is_bare(each)]
    if any(each.startswith("input=") for each in rest):
        paths = []
    elif not all(map(os.path.exists, paths)):  # not what a shell makes of a glob
        paths = rest[:1] if rest[0] in paths else []
    quoted = [_quoted(_literal(path)) for path in paths]
    inputs = [f"input=[{','.join(quoted)}]"] if len(paths) > 1 else [f"input={q}" for q in quoted]
    return [*flags, *inputs, *(_with_quotes(each, sweep) for each in rest if each not in paths)]


def _is_flag(argument: str) -> bool:
    return argument.startswith("-") and not os.path.exists(argument)


def _is_bare(argument: str) -> bool:
    if not _OVERRIDE.match(argument):
        return True
    # A file such as "dose=5.csv". Folders such as "seed=1" are what sweeps leave behind.
    return os.path.isfile(argument) and argument.partition("=")[0] not in PATH_KEYS


def _with_quotes(argument: str, sweep: bool) -> str:
    # Hydra refuses to add a key that exists, but `+priors.KEY` is how one would try to set these.
    argument = "+" * argument.startswith("+priors.") + argument
    key, _, value = argument.partition("=")
    if key.lstrip("+") == "exclude":
        return f"{key}={_as_names(value, sweep)}"
    if key.lstrip("+") == "model.formula" and not _QUOTED_OR_LIST.fullmatch(value):
        # In a sweep, commas outside brackets part the formulas.
        parts = re.split(r",(?![^(]*\))", value) if sweep else [value]
        return f"{key}={','.join(map(_quoted, parts))}"
    if key.lstrip("+") not in PATH_KEYS:
        return argument
    if os.path.exists(value):
        return f"{key}={_quoted(_literal(value))}"
    if _QUOTED_OR_LIST.fullmatch(value) or (
        sweep and re.search(r"""(^|,)(['"]|choice\()""", value)
    ):
        return argument
    parts = re.split(r",(?![^{]*\})", value) if sweep else [value]
    return f"{key}={','.join(part if part == 'null' else _quoted(part) for part in parts)}"


def _as_names(value: str, sweep: bool) -> str:
    """Hydra would read the names 1_2 and 1.10 as the numbers 12 and 1.1."""
    if value in ("", "null", "[]") or re.search(r"""(^|[,\[]) *['"]|\$\{""", value):
        return value
    listed = re.fullmatch(r"\[([^\[\]]*)\]", value)
    if sweep and not listed:
        return value
    names = (listed[1] if listed else value).split(",")
    return f"[{','.join(_quoted(name.strip()) for name in names)}]"


def _literal(path: str) -> str:
    """Keep `${` from being read as an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", path)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
