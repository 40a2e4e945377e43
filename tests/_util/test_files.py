import errno

import pandas as pd
import pytest

from torchroth._util.files import atomic, write_csv
from torchroth.errors import TorchrothError


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "full"), TorchrothError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    (path := tmp_path / "a.txt").write_text("old")
    with pytest.raises(raised) as caught, atomic(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    assert raised is KeyboardInterrupt or "a.txt: cannot be written (No space" in str(caught.value)


def test_the_file_appears_only_when_whole(tmp_path):
    with atomic(path := tmp_path / "new" / "a.txt") as temporary:
        temporary.write_text("new")
        assert not path.exists()
    assert path.read_text() == "new" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_never_a_formula_and_ordinary_names_are_kept(tmp_path, dtype):
    kept = ["007", "NA", "-3.5", "a-b", 'é, "b"', "two\rlines"]
    guarded = {"=1+1": "'=1+1", "-a": "'-a", "+1": "'+1", " @a": "' @a", "a;=1": "a;'=1"}
    frame = pd.DataFrame({"=name": pd.Series([*kept, *guarded], dtype=dtype), "x": -1.5})
    write_csv(frame, tmp_path / "a.csv")
    back = pd.read_csv(tmp_path / "a.csv", dtype=str, keep_default_na=False)
    assert back["'=name"].tolist() == [*kept, *guarded.values()] and set(back["x"]) == {"-1.5"}
    assert frame["=name"].tolist() == [*kept, *guarded]
