"""Shapes that are left out by name or by flag."""

import numpy as np
import pandas as pd
import pytest

import torchroth
from torchroth import TorchrothError, read


@pytest.fixture
def labels():
    picture = np.zeros((20, 60), np.uint8)
    picture[4:14, 4:14] = 1
    picture[4:14, 22:34] = 2
    picture[4:14, 50:] = 3
    return picture


@pytest.mark.parametrize("flag", ["border", "Image border", "cut by the image border"])
def test_names_and_flags_give_their_reasons(labels, flag):
    problems = [cloud.problem for cloud in read(labels, exclude=[1, flag]).clouds]
    assert problems == ["excluded: by name", None, "excluded: cut by the image border"]


def test_what_matches_nothing_is_named(labels):
    batch = read({"Cell 1": labels == 1, "b": labels == 3}, exclude=["the", "hole", "2"])
    assert not any(cloud.problem for cloud in batch.clouds)
    assert "no shape has the name or flag 'the', 'hole', '2'" in batch.notices[-1]
    assert "(is it 'b/1'?)" in read(batch, exclude="B/1").notices[-1]


@pytest.mark.parametrize(
    ("exclude", "cause"), [(["1", "2", "border"], "leaves no shape"), ([True, False], "a bool")]
)
def test_a_bad_list_is_refused(labels, exclude, cause):
    with pytest.raises(TorchrothError, match=cause):
        read(labels, exclude=exclude)


@pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
def test_the_population_is_that_of_an_input_without_them():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    parts = []
    for n, group in enumerate("caaabbb"):
        z = (1 + rng.normal(0.2, 0.03) * np.cos(2 * t) + 0.1 * np.cos(3 * t + 1)) * np.exp(1j * t)
        labels = {"shape": f"s{n}", "group": group, "dose": rng.uniform()}
        parts.append(pd.DataFrame({"x": z.real, "y": z.imag, **labels}))
    sampler = torchroth.Sampler("map", draws=8)
    model = torchroth.Model(degrees=(1, 4))
    excluded, removed = (
        torchroth.fit(read(rows, covariates=["dose"], exclude=names), model=model, sampler=sampler)
        for rows, names in ((pd.concat(parts), "s0"), (pd.concat(parts[1:]), None))
    )
    assert excluded.posterior.equals(removed.posterior)
    assert excluded.shapes.loc[0, ["status", "group"]].tolist() == ["excluded: by name", "c"]
    assert excluded.warnings == ("1 shape(s) were excluded: see their status.", *removed.warnings)
