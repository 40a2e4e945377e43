import shutil

import pytest
from compatibility.recorded import FIXTURES


@pytest.fixture
def case(name, tmp_path):
    """A folder with a fresh copy of the case called `name`, such as "release1/groups"."""
    shutil.unpack_archive(FIXTURES / f"{name}.zip", tmp_path / name)
    return tmp_path / name
