"""The heavy libraries that only some formats need."""

from importlib import import_module
from typing import Any

from torchroth.errors import TorchrothError


def import_extra(module: str, extra: str, where: str, what: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise TorchrothError(
            f"{where}: is {what}, which needs {module.partition('.')[0]}. In torchroth's source "
            f'folder, run pip install ".[{extra}]".'
        ) from error
