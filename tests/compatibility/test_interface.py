"""Each release's names, arguments and keys are still there. More may be added."""

import pytest
from compatibility.recorded import RELEASES, command_keys, pinned, public_api

from torchroth.model.priors import Priors


def accepts(new, old):
    """Whether each call that fitted the arguments `old` fits `new`, and means the same."""
    names = [each.strip("*=") for each in new]
    positional = [each.strip("=") for each in old if not each.startswith("*")]
    required = {each.strip("*") for each in new if not each.endswith("=")}
    return (
        [each.strip("=") for each in new[: len(positional)]] == positional
        and all(each.strip("*=") in names for each in old)
        and required <= {each.strip("*") for each in old if not each.endswith("=")}
    )


def test_only_additions_are_accepted():
    old = ["a", "b=", "*c="]
    assert accepts(["a=", "b=", "d=", "c="], old)
    for new in (
        ["a", "b="],
        ["b=", "a", "*c="],
        ["a", "*b=", "*c="],
        [*old, "*d"],
        ["a", "b", "c="],
    ):
        assert not accepts(new, old)


@pytest.mark.parametrize("release", RELEASES)
def test_public_names_take_the_same_arguments(release):
    api = public_api()
    released = pinned(release)["api"]
    assert not set(released) - set(api)
    changed = {k: api[k] for k, old in released.items() if old and not accepts(api[k], old)}
    assert not changed
    assert Priors(evenness=0).evenness == 0  # its one public argument


@pytest.mark.parametrize("release", RELEASES)
def test_the_command_takes_the_same_keys(release):
    keys = command_keys()
    for option, old in pinned(release)["keys"].items():
        assert not set(old) - {*keys[option], *keys[""]}, option
