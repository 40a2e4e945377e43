"""From a composed config to the arguments of `read` and `fit`."""

from dataclasses import fields
from typing import Any, TypeVar

from omegaconf import DictConfig, OmegaConf

from torchroth.cli.errors import unknown_key
from torchroth.errors import TorchrothError
from torchroth.priors import Priors
from torchroth.settings import ImageSettings, Model, Sampler

READ_KEYS = (
    *("kind", "centres", "labels", "examples", "pixel_size", "noise", "channel", "page"),
    *("background", "covariates", "columns", "sheet", "encoding", "decimal", "landmarks"),
    *("metadata", "folders", "exclude"),
)
Settings = TypeVar("Settings", Model, Priors, Sampler, ImageSettings)


def plain(cfg: DictConfig, key: str) -> Any:
    """A key's value, with lists and dicts in place of OmegaConf's containers."""
    value = cfg.get(key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def switch(cfg: DictConfig, key: str) -> bool:
    """Strict, since the text `no` would otherwise count as true."""
    if cfg[key] not in (True, False):
        raise TorchrothError(f"{key} must be true or false, not {cfg[key]!r}")
    return bool(cfg[key])


def read_arguments(cfg: DictConfig) -> dict[str, Any]:
    arguments = {key: plain(cfg, key) for key in READ_KEYS}
    if isinstance(columns := arguments["columns"], dict):
        arguments["columns"] = {k: v for k, v in columns.items() if v is not None} or None
    return arguments | {"image": _settings(ImageSettings, cfg, "image")}


def fit_arguments(cfg: DictConfig) -> dict[str, Any]:
    return {
        "model": _settings(Model, cfg, "model", priors=_settings(Priors, cfg, "priors")),
        "sampler": _settings(Sampler, cfg, "sampler"),
        "seed": cfg.seed,
        "device": cfg.device,
        "progress": switch(cfg, "progress"),
    }


def _settings(kind: type[Settings], cfg: DictConfig, group: str, **more: Any) -> Settings:
    given, known = (
        plain(cfg, group),
        [f"{group}.{field.name}" for field in fields(kind) if field.name not in more],
    )
    if not isinstance(given, dict):
        raise TorchrothError(
            f"{group} holds the keys {', '.join(known)}. A file to fit is given as input=PATH."
        )
    for key in given:
        if f"{group}.{key}" not in known:
            raise TorchrothError(unknown_key(f"{group}.{key}", known))
    return kind(**given, **more)
