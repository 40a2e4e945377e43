"""Hydra's errors as one line that says what to type instead."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from hydra import compose, initialize_config_module
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchroth.errors import TorchrothError

MISREAD = (HydraException, OmegaConfBaseException)
EXPLAINED = (TorchrothError, OSError, MemoryError, *MISREAD)
_GROUPS = ("model", "priors", "sampler", "experiment", "hydra/launcher")
_OTHER_WORDS = {
    "centers": "centres",
    "out": "output",
    "outdir": "output",
    "file": "input",
    "path": "input",
    "force": "overwrite",
    "samples": "sampler.draws",
    "iterations": "sampler.draws",
    "burnin": "sampler.warmup",
    "launcher": "hydra/launcher",
}


def explain(error: BaseException, arguments: Sequence[str] = ()) -> str:
    text = str(error).strip()
    if isinstance(error, TorchrothError):
        return text
    if isinstance(error, MemoryError):
        return "out of memory. Lower sampler.chains, sampler.memory_mb or model.max_points."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        return _unknown_option(error.missing_cfg_file, error.options)
    if isinstance(error, FileExistsError | NotADirectoryError) and error.filename:
        return f"{error.filename}: a file is in the way, and results need a folder."
    if isinstance(error, OSError) and not isinstance(error, HydraException):
        return f"{error.filename}: {error.strerror}." if error.filename else text
    if isinstance(error, OverrideParseException):
        if "=" not in error.override:
            return (
                f"{error.override} is not of the form key=value. A path with spaces needs "
                "quotes, and a bare path takes the place of input=."
            )
        key, _, value = error.override.partition("=")
        return f"{error.override} cannot be parsed. If it is text, quote it: \"{key}='{value}'\""
    if found := re.match(r"Could not override '(.+?)'", text):
        return unknown_key(found[1], _keys(arguments))
    if found := re.match(r"Ambiguous value for argument '(.*)'", text):
        key, _, values = found[1].partition("=")
        return f"{found[1]} has several values. Add -m to run each; one list is {key}=[{values}]."
    causes = [text, str(error.__cause__ or "")]
    return ": ".join(dict.fromkeys(each.strip().splitlines()[0] for each in causes if each.strip()))


def launcher_failure(error: RuntimeError) -> str | None:
    """What submitit's errors mean, and None for any other."""
    text = str(error).strip()
    if "Could not detect" in text and "srun" in text:
        return "SLURM's srun was not found. Use a cluster, or hydra/launcher=submitit_local."
    if not type(error).__module__.startswith("submitit"):
        return None
    lines = [line.strip() for line in text.splitlines() if line.strip()] or ["no reason given"]
    # sbatch says why it refused at the end; a job that died names its log files along the way.
    return f"the launcher failed: {' '.join(lines if len(lines) <= 6 else lines[:3] + lines[-3:])}"


def check_choices(arguments: Sequence[str]) -> None:
    """Hydra meets a group's option that is not a word, such as `model=2`, with a traceback."""
    for key, _, value in (argument.partition("=") for argument in arguments):
        if key in _GROUPS and re.fullmatch(r"null|true|false|[-+\d.]+|\{.*", value, re.IGNORECASE):
            raise HydraException(f"{key}={value} is not a name. torchroth --help lists the names.")


def unknown_key(key: str, known: Iterable[str]) -> str:
    """Suggest by the whole key, and by its last part: `draws` means `sampler.draws`."""
    known, last = list(known), key.lower().rpartition(".")[2]
    by_last = {each.rpartition(".")[2]: each for each in reversed(known)} | _OTHER_WORDS
    close = get_close_matches(key.lower(), known, 1, 0.75)
    if last in by_last or not close:
        close = [by_last[each] for each in get_close_matches(last, by_last, 1, 0.7)]
    advice = f"Did you mean {close[0]}?" if close else "torchroth --help lists the keys."
    return f"there is no key {key}. {advice}"


def _unknown_option(missing: str, options: Sequence[str]) -> str:
    group = next((g for g in _GROUPS if missing.startswith(f"{g}/")), missing.rpartition("/")[0])
    choice = missing.removeprefix(f"{group}/")
    advice = "".join(f" Did you mean {each}?" for each in get_close_matches(choice, options, 1))
    if group == "hydra/launcher" and "submitit" in choice and not advice:
        advice = " For submitit: pip install 'torchroth[cluster]'."
    return f"{group}={choice} is not one of {', '.join(options)}.{advice}"


def _keys(arguments: Sequence[str]) -> list[str]:
    """Those of the default config, and of any experiment that was asked for."""
    chosen = [each for each in arguments if re.fullmatch(r"experiment=\w+", each)]
    with initialize_config_module("torchroth.conf", version_base="1.3"):
        try:
            cfg = compose("config", chosen)
        except HydraException:
            cfg = compose("config")
    return [*_GROUPS, *sorted(_dotted(OmegaConf.to_container(cfg)), key=lambda k: k.count("."))]


def _dotted(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
