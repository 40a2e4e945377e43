"""The `torchroth` command. Nothing heavy is imported until there is a job to run."""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import hydra

from torchroth.cli.arguments import for_hydra
from torchroth.cli.errors import EXPLAINED, MISREAD, check_choices, explain, launcher_failure
from torchroth.cli.job import JobFailed, run_job


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with status 2 for a command that is not understood, and 1 for a run that fails."""
    given = for_hydra(sys.argv[1:] if arguments is None else arguments)
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name or path may lie outside the console's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        check_choices(given)
        with _hydra_reading(given):
            hydra.main("pkg://torchroth.conf", "config", version_base="1.3")(run_job)()
    except KeyboardInterrupt:
        _stop("interrupted.", 130)
    except (JobFailed, *EXPLAINED) as caught:
        error = caught.__cause__ if isinstance(caught, JobFailed) and caught.__cause__ else caught
        if debugging:
            raise error from error.__cause__
        _stop(explain(error, given), 2 if isinstance(error, MISREAD) else 1)
    except RuntimeError as error:
        if debugging or (message := launcher_failure(error)) is None:
            raise
        _stop(message, 1)


@contextmanager
def _hydra_reading(arguments: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from `sys.argv`, and hands errors on only under this variable."""
    argv, setting = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchroth", *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        if setting is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = setting


def _stop(message: str, status: int) -> None:
    print(f"torchroth: {message}", file=sys.stderr)
    raise SystemExit(status)
