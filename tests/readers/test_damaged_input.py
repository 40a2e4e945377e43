"""However a file is damaged, it gives well-formed clouds or the project's own error."""

import numpy as np
import pandas as pd
import pytest
import roifile
from format_samples import WRITERS
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from torchroth.data.batch import Cloud
from torchroth.errors import TorchrothError
from torchroth.output.exports.write import export
from torchroth.readers.read import read

NAMES = (
    *("table.csv", "bare.csv", "xy.txt", "table.xlsx", "a_cp_outlines.txt", "outlines.tps"),
    *(
        "curves.tps",
        "outlines.geojson",
        "a.roi",
        "RoiSet.zip",
        "a.npy",
        "a.npz",
        "labels.tif",
        "a.png",
    ),
    *WRITERS,
)
SPLINTERS = [
    *(bytes([byte]) for byte in b'\0\n\r\t ",;=-.[]{}9\xff'),
    *(
        b"nan",
        b"1e999",
        b"1e300",
        b"null",
        b"[]",
        b"{}",
        b'"x"',
        b"true",
        b"<g>",
        b"\xff\xff\xff\xfc",
        b"\nLM=0\n",
        b"\nPOINTS=1\n",
        b"\x7f\xff\xff\xff",
    ),
]
EDITS = st.tuples(
    st.integers(0, 9999), st.sampled_from([0, 1, 4, 30, 10**6]), st.sampled_from([b"", *SPLINTERS])
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    ring = np.array([[2, 2], [7, 1], [12, 2], [13, 7], [12, 12], [7, 13], [2, 12], [1, 7]])
    export([(Cloud("a", ring), ring), (Cloud("b", ring), ring + 15)], {}, "all", folder)
    frame = pd.DataFrame(
        {"shape": "a", "x": ring[:, 0] / 4, "y": ring[:, 1], "group": "g", "angle": 1}
    )
    frame.to_csv(folder / "table.csv", index=False)
    frame.to_csv(
        folder / "bare.csv", sep=";", decimal=",", header=False, columns=["shape", "x", "y"]
    )
    frame.to_excel(folder / "table.xlsx")
    np.savetxt(folder / "xy.txt", ring, "%d", "\t")
    np.savetxt(folder / "a_cp_outlines.txt", [ring.ravel()] * 2, "%d", ",")
    (folder / "curves.tps").write_bytes(
        (folder / "outlines.tps").read_bytes().replace(b"OUTLINES", b"CURVES")
    )
    roifile.ImagejRoi.frompoints(ring / 2, name="a").tofile(folder / "a.roi")
    np.save(folder / "a.npy", ring)
    np.savez(folder / "a.npz", a=ring)
    Image.fromarray(np.pad(np.ones((5, 5), bool), 3)).save(folder / "a.png")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder


def read_or_refuse(source, **options):
    try:
        batch = read(source, **options)
    except TorchrothError as error:
        return str(error)
    assert len({cloud.name for cloud in batch.clouds}) == len(batch) > 0
    for cloud in batch.clouds:
        assert cloud.points.shape[1:] == (2,) and np.isfinite(cloud.points).all()
    return None


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=40)
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_damaged_files(folder, name, edits):
    data = (folder / name).read_bytes()
    for position, removed, inserted in edits:
        position %= len(data) + 1
        # Binary formats are damaged more deeply when no byte moves.
        removed = len(inserted) if removed == 1 else removed
        data = data[:position] + inserted + data[position + removed :]
    (path := folder / f"damaged {name}").write_bytes(data)
    if name.endswith(".dbf"):
        name, path = "a.shp", path.with_suffix(".shp")
        path.write_bytes((folder / name).read_bytes())
    kind = "labels" if name.endswith(("png", "tif")) else "auto"
    message = read_or_refuse(path, kind="polygons" if name == "overlay.tif" else kind)
    assert message is None or name in message


@pytest.mark.parametrize("name", NAMES)
def test_the_samples_are_whole(folder, name):
    assert read_or_refuse(folder / name.replace(".dbf", ".shp")) is None


@settings(max_examples=100)
@given(
    st.recursive(
        st.none()
        | st.floats()
        | st.integers()
        | st.binary(max_size=2)
        | st.builds(np.ones, st.lists(st.integers(0, 6), max_size=4)),
        lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from("xya"), inner),
        max_leaves=10,
    )
)
def test_odd_objects(value):
    assert read_or_refuse(value) != ""
