import subprocess
import sys
import zipfile

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchroth import limits
from torchroth.errors import TorchrothError
from torchroth.readers.read import read

STACK = np.random.default_rng(0).normal(size=(3, 10, 2))


def write_points(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, STACK[0], delimiter=",", header="x,y")
    return path


@pytest.mark.parametrize(
    "source",
    [
        STACK,
        STACK.tolist(),
        list(STACK),
        dict(enumerate(STACK)),
        torch.tensor(STACK, requires_grad=True),
        list(STACK @ [1, 1j]),
        STACK.swapaxes(1, 2),
        np.pad(STACK, [(0, 0), (0, 4), (0, 0)], constant_values=np.nan),
    ],
    ids=["stack", "lists", "arrays", "dict", "tensor", "complex", "transposed", "padded"],
)
def test_forms_of_a_stack(source):
    batch = read(source)
    assert [cloud.name for cloud in batch.clouds] == ["0", "1", "2"]
    np.testing.assert_array_equal([cloud.points for cloud in batch.clouds], STACK)
    assert read(batch) is batch


def test_opencv_contours_are_polygons():
    square = np.int32([[0, 0], [0, 9], [9, 9], [9, 0]])[:, None]
    whole, speck = read((square, square[:1])).clouds
    assert whole.complete and whole.pixel_centred and len(whole.points) == 4
    assert "fewer than three" in speck.problem


def test_a_bad_array_keeps_its_place():
    clouds = read([STACK[0], np.array([[1, np.inf]]), np.zeros((5, 3)), None]).clouds
    assert clouds[0].problem is None
    assert all(text in c.problem for c, text in zip(clouds[1:], ["row 0", "(5, 3)", "NoneType"]))


def test_numpy_files(tmp_path):
    np.save(tmp_path / "one.npy", STACK[0])
    np.savez(tmp_path / "two.npz", a=STACK[1], b=STACK[2])
    np.save(tmp_path / "z_seg.npy", {"masks": 1})
    batch = read(tmp_path)
    assert [cloud.name for cloud in batch.clouds] == ["one", "a", "b"]
    np.testing.assert_array_equal([cloud.points for cloud in batch.clouds], STACK)
    assert "pickled" in batch.notices[0]


def test_folders_and_globs(tmp_path):
    root = tmp_path / "my cells [2], é"
    for name in ("control/a.csv", "treated/a.csv", "treated/._a.csv", "run/curves.csv"):
        write_points(root / name)
    for name in ("run/posterior.nc", "control/empty.csv", "notes.pdf"):
        (root / name).touch()
    batch = read(root)
    expected = [("control/a", "control"), ("treated/a", "treated")]
    assert [(cloud.name, cloud.group) for cloud in batch.clouds] == expected
    for notice, text in zip(batch.notices, ("results of a run", "notes.pdf", "empty"), strict=True):
        assert text in notice
    for source in (root / "*" / "a.csv", [root / "control/a.csv", str(root / "treated/a.csv")]):
        assert [(cloud.name, cloud.group) for cloud in read(source).clouds] == expected
    with pytest.raises(TorchrothError, match=r"Did you mean .*control"):
        read(root / "contrl")


@pytest.mark.parametrize(
    "option",
    [
        {"kind": "photo"},
        {"pixel_size": 0},
        {"pixel_size": [1, 2, 3]},
        {"encoding": "zip"},
        {"decimal": ";"},
        {"columns": ["x"]},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(TorchrothError, match=f"^{next(iter(option))}="):
        read(STACK, **option)


@pytest.mark.parametrize(
    ("limit", "name"),
    [
        ("MAX_TEXT_BYTES", "a.csv"),
        ("MAX_POINTS", "a.csv"),
        ("MAX_TABLE_CELLS", "a.csv"),
        ("MAX_FILE_BYTES", "a.npz"),
        ("MAX_UNZIPPED_BYTES", "a.npz"),
        ("MAX_SHAPES", "a.npz"),
        ("MAX_PIXELS", "a.png"),
        ("MAX_PIXELS", "a.tif"),
        ("MAX_TOTAL_PIXELS", "a.png"),
        ("MAX_FILES", "."),
    ],
)
def test_limits(tmp_path, monkeypatch, limit, name):
    write_points(tmp_path / "a.csv")
    np.savez(tmp_path / "a.npz", STACK)
    Image.fromarray(np.eye(9, dtype=bool)).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", np.eye(9))
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(TorchrothError, match="past the limit of 2"):
        read(tmp_path / name)


def test_a_remark_on_many_files_is_made_once(tmp_path):
    for number in range(7):
        (tmp_path / f"{number}.txt").write_text("0\t0\n9\t0\n9\t9\n")
    (notice,) = read(tmp_path).notices
    assert "4.txt and 2 more: was read as ImageJ XY" in notice


def test_a_header_that_promises_too_much_takes_no_memory(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 2)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("a.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(TorchrothError, match="cut short"):
        read(tmp_path / "a.npz", kind="mask")


def test_reading_a_table_does_not_load_torch(tmp_path):
    code = "import sys, torchroth.readers.read as r; r.read(sys.argv[1])"
    code += "; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, write_points(tmp_path / "a.csv")], check=True)
