"""The call that left a checkpoint under an earlier release takes it up."""

import numpy as np
import pytest
from compatibility.recorded import call, cases
from outlines import distance, outline

import torchroth

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")


@pytest.mark.parametrize(
    "name",
    cases(
        "independent groups polygons blocks", "independent groups mirrored round closed paper sweep"
    ),
)
def test_a_finished_checkpoint_gives_its_own_draws(case):
    result, expected = call(case, "finished"), np.load(case / "expected.npz")
    for key in ("shapes/shape", "curves/shape"):
        assert list(getattr(result, key.split("/")[0])["shape"]) == list(expected[key])
    # A fresh run would differ by Monte Carlo error, which is far more in chains this short.
    for column in ("area", "area_lo", "area_hi", "perimeter"):
        np.testing.assert_allclose(result.shapes[column], expected[f"shapes/{column}"], rtol=1e-3)
    for column in ("x", "y"):
        np.testing.assert_allclose(result.curves[column], expected[f"curves/{column}"], atol=0.02)
    for column in ("lo", "hi"):
        old = expected[f"curves/{column}"]
        assert np.linalg.norm(result.curves[column] - old) < 0.03 * np.linalg.norm(old)
    if result.population:
        central = result.population.central()
        np.testing.assert_allclose(central["x"], expected["central.None/x"], atol=0.02)


@pytest.mark.parametrize("name", cases("independent groups", "independent groups sweep"))
def test_an_unfinished_checkpoint_is_finished(case):
    result, old = call(case, "unfinished"), torchroth.load(case / "result")
    assert (result.posterior.sizes["chain"], result.posterior.sizes["draw"]) == (2, 10)
    np.testing.assert_allclose(result.shapes["area"], old.shapes["area"], rtol=0.05)
    for shape in old.curves["shape"].unique():
        assert distance(outline(result, shape), outline(old, shape)) < 0.3  # of a radius of 10


@pytest.mark.parametrize("name", cases(second="closed"))
def test_a_run_taken_up_keeps_its_alignment_when_saved_again_and_says_so(case):
    first = call(case, "unfinished")
    again = call(case, "unfinished")
    assert "that release's alignment" in " ".join(again.notices)
    np.testing.assert_array_equal(again.shapes["area"], first.shapes["area"])
    expected = np.load(case / "expected.npz")["shapes/area"]
    np.testing.assert_allclose(first.shapes["area"], expected, rtol=1e-4)


@pytest.mark.parametrize("name", cases("independent", "independent"))
def test_another_runs_checkpoint_is_refused_and_kept(case):
    path, table = case / "unfinished/checkpoint.npz", case / "input.csv"
    before = path.read_bytes()
    table.write_text("".join(table.read_text("utf-8").splitlines(True)[:-3]), "utf-8")
    with pytest.raises(torchroth.TorchrothError, match="another run"):
        call(case, "unfinished")
    assert path.read_bytes() == before
