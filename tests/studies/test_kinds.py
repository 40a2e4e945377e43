from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchroth
from torchroth.experiments import groups_data as data
from torchroth.experiments.groups_settings import quiet_fit
from torchroth.inference.init import clusters
from torchroth.inference.setup.planning import make_plan

FORMS = {"pear": data.pear(), "star": data.disc(0.2 * np.cos(5 * data.ANGLES))}
FORMS["rod"] = 2 * np.cos(data.ANGLES) + 0.7j * np.sin(data.ANGLES)


def traces(form, count, rng, spread=0.03, size=10, seen=1.0):
    each = (FORMS[form] * (1 + data.wobble(s, rng)) for s in np.broadcast_to(spread, count))
    each = (
        np.roll(data.posed(z, rng, size), rng.integers(720))[: int(720 * seen) : 8] for z in each
    )
    return [
        torchroth.Cloud(f"{form} {size} {seen} {i}", np.c_[z.real, z.imag])
        for i, z in enumerate(each)
    ]


def labels(clouds, clusters="auto", **settings):
    model = torchroth.Model(clusters=clusters, **settings)
    plan = make_plan(torchroth.PointBatch(tuple(clouds)), model, torch.device("cpu"))
    np.testing.assert_allclose(plan.memberships.sum(1), 1)
    return [member.group for member in plan.members]


@pytest.fixture(scope="module")
def clouds():
    rng = np.random.default_rng(0)
    return traces("rod", 6, rng) + traces("pear", 12, rng) + traces("star", 9, rng)


@pytest.fixture(scope="module")
def result(clouds):
    labelled = [replace(c, group=("1", "$b$", None)[i % 3]) for i, c in enumerate(clouds)]
    batch = torchroth.PointBatch((torchroth.Cloud("dot", np.zeros((2, 2))), *labelled))
    return quiet_fit(batch, model=torchroth.Model(clusters="auto"), sampler="map")


def test_kinds_are_found_and_numbered_by_size(result):
    assert result.shapes["cluster"].tolist() == ["", *"3" * 6, *"1" * 12, *"2" * 9]
    assert (result.shapes["cluster_probability"][1:] > 0.95).all()
    assert result.shapes["group"][1:4].tolist() == ["1", "$b$", ""]
    assert result.population.groups == ("1", "2", "3")
    radii = np.hypot(*result.population.central("3")[["x", "y"]].to_numpy().T)
    assert radii.max() / radii.min() == pytest.approx(2 / 0.7, rel=0.1)


def test_tables_and_gallery_are_written_and_clusters_are_not_tested(result, tmp_path):
    result.save(tmp_path)
    assert pd.read_csv(tmp_path / "clusters.csv")["shapes"].tolist() == [12, 9, 6]
    crossed = pd.read_csv(tmp_path / "groups_by_cluster.csv", index_col="group")
    assert crossed.filter(like="cluster_").loc["$b$"].tolist() == [4, 3, 2]
    chances = pd.read_csv(tmp_path / "cluster_probabilities.csv").filter(like="probability_")
    np.testing.assert_allclose(chances.max(axis=1), result.shapes["cluster_probability"][1:])
    assert (tmp_path / "figures/clusters.png").exists()
    assert "fall into 3 clusters" in (tmp_path / "report.html").read_text()
    assert not list(tmp_path.glob("group_*.csv"))
    pd.testing.assert_frame_equal(torchroth.load(tmp_path).shapes, result.shapes)
    with pytest.raises(torchroth.TorchrothError, match=r"without model\.clusters"):
        result.cross_validate()


def test_a_new_shape_joins_a_cluster_whatever_its_label(result):
    (rod,) = traces("rod", 1, np.random.default_rng(1))
    found = quiet_fit(torchroth.PointBatch((replace(rod, group="1"),)), result, sampler="map")
    assert found.shapes["predicted_group"][0] == "3"
    assert found.shapes["eccentricity"][0] > 0.9


def test_the_order_of_the_shapes_does_not_matter(clouds):
    assert labels(clouds[::-1], 3)[::-1] == labels(clouds, 3)


def test_one_heavy_tailed_kind_stays_whole():
    rng = np.random.default_rng(2)
    assert set(labels(traces("pear", 32, rng, 0.03 / np.sqrt(rng.gamma(2, 0.5, 32))))) == {0}


def test_shapes_with_gaps_or_beyond_the_sample_are_assigned(clouds, monkeypatch):
    monkeypatch.setattr(clusters, "SAMPLE", 18)
    rng = np.random.default_rng(3)
    cut = traces("pear", 2, rng, seen=0.7) + traces("star", 2, rng, seen=0.7)
    assert labels(clouds + cut, 3) == [2] * 6 + [0] * 12 + [1] * 9 + [0, 0, 1, 1]


def test_size_counts_only_where_it_is_kept():
    rng = np.random.default_rng(4)
    both = traces("pear", 9, rng) + traces("pear", 8, rng, size=30)
    assert labels(both, 2, scale="keep") == [0] * 9 + [1] * 8
    assert labels(both, 2) != [0] * 9 + [1] * 8


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_number_is_obeyed(clouds, count):
    assert set(labels(clouds[3:8], count)) == set(range(count))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"clusters": 4}, "needs at least 4 shapes, and only 3"),
        ({"clusters": 0}, "if not auto, must be a whole number"),
        ({"clusters": "many"}, "if not auto, must be a whole number"),
        ({"clusters": True}, "if not auto, must be a whole number"),
        ({"clusters": 2, "kind": "independent"}, "needs a population"),
    ],
)
def test_what_cannot_be_done_is_refused(clouds, settings, message):
    with pytest.raises(torchroth.TorchrothError, match=message):
        labels(clouds[:3], **settings)
