"""The report's findings and methods say what a fit did, and nothing else."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from compatibility.recorded import FIXTURES
from outlines import EGG, xy

import torchroth
from torchroth import Model
from torchroth.experiments.rendered import cell_outlines, render
from torchroth.output.report.design_sections import design_sections
from torchroth.output.report.findings import findings
from torchroth.output.report.methods import methods
from torchroth.output.report.study_sections import study_sections
from torchroth.output.text import atypical_verdict, band_scope

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")


def cells(dishes):
    rng, t, rows = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 50, endpoint=False), []
    for number in range(12):
        treated, dose = number % 2, rng.uniform()
        radius = 1 + rng.normal(0.2, 0.01) * np.cos(2 * t) + 0.1 * np.cos(3 * t + 1)
        z = (radius + 0.3 * treated * np.exp(-8 * (t - 2) ** 2)) * np.exp(1j * t)
        labels = {"group": ("control", "treated")[treated], "replicate": number % dishes}
        rows.append(pd.DataFrame(dict(shape=number, x=z.real, y=z.imag, dose=dose, **labels)))
    return pd.concat(rows)


def said(result):
    sections = study_sections(result) + design_sections(result)
    tables = {name: table for section in sections for name, table in section.tables.items()}
    return " ".join(findings(result, tables)), methods(result, tables)


def in_page(folder):
    page = (folder / "report.html").read_text("utf-8")
    patterns = '<ul id="findings">(.*?)</ul>', "<blockquote>(.*?)</blockquote>"
    return [html.unescape(re.search(pattern, page)[1]) for pattern in patterns]


@pytest.fixture(scope="module")
def study():
    batch = torchroth.read(cells(dishes=6), covariates=["dose"])
    return torchroth.fit(batch, model=Model(priors={"effect_sd": 3}), sampler="map", seed=7)


def test_a_study_opens_with_its_verdicts_and_states_its_design(study):
    found, method = said(study)
    assert found.startswith("treated against control: the mean outline differs")
    assert "With dose, the outline" in found and "missing" not in found
    for words in ("control, n = 6", "random effect", "effects of dose", "except effect_sd = 3"):
        assert words in method
    assert "approximate" in method and "seed 7" in method
    assert "R-hat" not in method and "credible" not in method


def test_what_cannot_be_tested_is_not_reported_as_alike():
    found, method = said(torchroth.fit(cells(dishes=2), sampler="map"))
    assert "can't be told from the dish" in found
    assert "were assessed" not in method


def test_a_sampled_fit_gives_its_own_run(population, population_folder):
    found, method = in_page(population_folder)
    assert "-ctl against <b>$^$" in found
    assert "7 outlines" in method and "Another 1 could not" in method
    assert "2 chains, keeping 41 draws of each after 10 warm-up" in method
    assert f"R-hat was {population.convergence['rhat'].max():.3f}" in method
    assert ("Not all of them had converged" in method) == (
        population.convergence.rhat.max() >= 1.05
    )
    assert "set to 1, 4, 8" in method and "taking shapes to be independent" in method


def test_shapes_fitted_alone_have_no_population(pictured, pictured_folder):
    found, method = in_page(pictured_folder)
    assert f"median area is {pictured.shapes['area'].median():.4g}" in found
    assert "separately" in method and "central" not in method and "Wishart" not in method


@pytest.mark.parametrize(("kind", "noise"), [("mask", 1.5), ("mask", None), ("image", None)])
def test_the_bands_are_said_to_hold_a_stated_noise_only_if_there_is_one(kind, noise):
    rng = np.random.default_rng(0)
    truths, width = cell_outlines(rng, 4, 2)
    picture = render(truths, width, rng)
    if kind == "mask":
        batch = torchroth.read(picture > (picture.min() + picture.max()) / 2, noise=noise)
    else:
        batch = torchroth.read(picture, centres=xy(np.mean(truths, 1)))
        assert all(cloud.noise for cloud in batch.clouds)  # estimated, for such small objects
    result = torchroth.fit(batch, model="independent", sampler="map")
    assert ("stated by noise=" in band_scope(result)) == (noise is not None)


def test_a_stated_noise_is_not_said_to_be_learnt():
    rows = cells(dishes=1).query("shape in (0, 2)")
    batch = torchroth.read(rows[["x", "y"]].assign(tracer=rows["shape"]), noise=0.05)
    scope = band_scope(torchroth.fit(batch, sampler="map"))
    assert "stated by noise=, the tracers' biases and any" in scope and "learnt" not in scope


def test_a_paired_study_of_single_shapes_claims_no_random_effect():
    rows = cells(dishes=1).assign(donor=lambda table: table["shape"] // 2)
    rows[["x", "y"]] *= 1 + rows[["shape"]].to_numpy() % 5 / 10
    batch = torchroth.read(rows, columns={"replicate": "donor"}, covariates=["size"])
    found, method = said(torchroth.fit(batch, sampler="map"))
    assert "paired by replicate" in method and "random effect" not in method
    assert "With log size" in found and "effects of log size" in method


def test_pictures_that_are_replicates_are_named_in_the_table():
    y, x = np.mgrid[-12:13, -12:13]
    masks = {name: np.hypot(x, 1.3 * y) < 9 for name in ("a", "b")}
    batch = torchroth.read(masks, columns={"replicate": "image"})
    result = torchroth.fit(batch, model="independent", sampler="map")
    assert list(result.shapes["replicate"]) == ["a", "b"]


def test_only_shapes_that_could_be_atypical_are_counted():
    shapes = {"atypicality": [0.98, 0.5, 0.8, 0.2], "atypicality_ceiling": [0.99, 0.99, 0.8, 0.8]}
    verdict = atypical_verdict(pd.DataFrame(shapes))
    assert verdict.startswith("1 of 2 shapes are atypical")
    assert "For 2 shape(s), too few" in verdict and "1 of them are less typical" in verdict
    of_release_1 = pd.DataFrame(shapes)[["atypicality"]]
    assert atypical_verdict(of_release_1).startswith("1 of 4 shapes are atypical")


def test_new_shapes_are_said_to_be_set_against_a_population(study):
    found, method = said(study.predict(xy(EGG[:450:10]), sampler="map"))
    assert "of 1 shapes are atypical" in found and "part of the boundary missing" in found
    assert "held fixed" in method and "The prior was" not in method


@pytest.mark.parametrize(
    ("model", "count", "words"),
    [
        (Model("paper", degrees=(1, 4)), 4, "centred on preliminary fits"),
        (Model(priors={"process": "star"}), 1, "The prior was a given shape process"),
        (Model(symmetry={"mirror": True}), 1, "no symmetry was assumed"),
        (Model(symmetry={"mirror": True}), 4, "Approximate mirror symmetry"),
        (Model(gaps=0), 1, "taken to be complete"),
        (Model(clusters=2, scale="keep"), 12, "2 cluster(s), a number set in advance"),
    ],
)
def test_each_model_is_described(model, count, words):
    chosen = cells(dishes=1).query(f"shape < {count}")[["shape", "x", "y"]]
    method = said(torchroth.fit(chosen, model=model, sampler="map"))[1]
    assert words in method and ("aligned in" in method) == (count > 1)
    assert ("missing arcs" in method) == bool(model.gaps)
    assert ("rotation and size" in method) == (count > 1 and model.scale == "align")


@pytest.mark.parametrize("name", ["groups", "map", "independent"])
def test_results_of_release_1_are_not_given_todays_priors(name, tmp_path):
    shutil.unpack_archive(FIXTURES / "release1" / f"{name}.zip", tmp_path)
    found, method = said(torchroth.load(tmp_path / "result"))
    assert "median area" in found and "nan" not in found + method
    assert "release 1" in method and "Wishart" not in method and "default" not in method
    assert ("R-hat" in method) == (name != "map")
