import json
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from torchroth import PointBatch, TorchrothError
from torchroth.output.figures.drawing import band_edges, bands_by_shape
from torchroth.output.report.page import render, report_text
from torchroth.output.report.section import Section

matplotlib.use("agg")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)
        self.data = json.loads(next(text for text in self.texts if text.startswith('{"shapes"')))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture(scope="module")
def page(population_folder):
    return Page((population_folder / "report.html").read_text("utf-8"))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_report_needs_no_other_file(page):
    links = [
        value for _, each in page.tags for key, value in each.items() if key in ("src", "href")
    ]
    assert sum(link.startswith("data:image") for link in links) >= 5
    assert all(link.startswith(("data:image", "#")) for link in links)


def test_names_stay_text_in_the_page(page):
    assert {"</script><img src=x onerror=alert(1)>", "<b>$^$", "a <note>"} <= set(page.texts)
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert not any("onerror" in attributes for _, attributes in page.tags)


def test_flagged_shapes_come_first_and_settings_are_given(page):
    assert page.texts.index("1.50") < page.texts.index("007")
    assert page.texts[page.texts.index("sampler.draws=") + 1] == "41"


def test_the_page_holds_each_shapes_band_and_traces(page, population):
    assert len(page.data["shapes"]) == 8
    shape, bands = page.data["shapes"][1], bands_by_shape(population.curves)
    band = np.reshape(shape["band"], (-1, 4)) * shape["step"] + [*shape["centre"], 0, 0]
    name = min(bands, key=lambda name: abs(bands[name] - band).max())
    assert abs(bands[name] - band).max() <= shape["step"]
    areas = population.posterior["area"].sel(shape=name).values
    assert shape["traces"]["area"]["range"] == [areas.min(), areas.max()]


def test_two_thousand_shapes_make_a_small_page(pictured):
    names = [f"cell {index}" for index in range(2000)]
    curve = pictured.curves[pictured.curves["shape"] == "1"]
    curves = pd.DataFrame(np.tile(curve.iloc[:, 1:], (2000, 1)), columns=curve.columns[1:])
    many = replace(
        pictured,
        shapes=pictured.shapes.iloc[[0] * 2000].assign(shape=names).reset_index(drop=True),
        curves=curves.assign(shape=np.repeat(names, len(curve))),
        batch=PointBatch(tuple(replace(pictured.batch.clouds[0], name=name) for name in names)),
    )
    text = report_text(many, [], [], [], [])
    assert "cell 1999" in text and len(text) < 8_000_000


def test_a_section_shows_its_text_figure_and_table(pictured):
    table = pd.DataFrame({"<group>": ["<i>"], "share": [0.123456]})
    section = Section("A & B", "one\n\n<two>", {"a.png": Figure((1, 1))}, {"a.csv": table})
    page = Page(report_text(pictured, [], [], [render(section)], []))
    assert {"A & B", "one", "<two>", "<group>", "<i>", "0.1235"} <= set(page.texts)
    assert [each["alt"] for tag, each in page.tags if tag == "img"] == ["A & B: a.png"]


def test_figures_are_written(population_folder, pictured_folder):
    drawn = {path.stem for path in (population_folder / "figures").iterdir()}
    assert {"fits", "aligned", "quantiles", "variation", "traces"} <= drawn
    assert {p.stem for p in (pictured_folder / "figures").iterdir()} == {
        "fits",
        "levels",
        "overlay",
    }


@pytest.mark.parametrize("direction", [1, -1])
def test_a_band_lies_along_the_outward_normal(direction):
    t = direction * np.linspace(0, 2 * np.pi, 50, endpoint=False)
    inner, outer = band_edges(np.c_[np.cos(t), np.sin(t), np.full(50, -0.1), np.full(50, 0.3)])
    np.testing.assert_allclose([np.hypot(*inner.T), np.hypot(*outer.T)], [[0.9] * 50, [1.3] * 50])


def test_plot_lays_outlines_on_their_picture(pictured):
    (axes,) = pictured.plot().axes
    assert axes.images[0].get_extent() == [-0.5, 69.5, 39.5, -0.5]
    assert axes.get_aspect() == 0.5
    drawn = axes.collections[-1].get_segments()[0][:-1]
    np.testing.assert_array_equal(drawn, bands_by_shape(pictured.curves)["1"][:, :2])


def test_plot_shows_the_shapes_that_are_asked_for(population):
    texts = [text.get_text() for text in population.plot(shapes=["NA", "1.50"]).axes[0].texts]
    assert texts[::2] == ["NA", "1.50"]
    assert population.plot("variation").get_suptitle() == "Variation by level"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "pie"}, "no plot 'pie'"),
        ({"kind": "aligned"}, "needs a population"),
        ({"kind": "traces"}, "runs no chains"),
        ({"shapes": "7"}, "no shape '7'; use 1, 2"),
        ({"image": "other"}, "no picture 'other'"),
    ],
)
def test_plot_explains_what_it_cannot_draw(pictured, arguments, message):
    with pytest.raises(TorchrothError, match=message):
        pictured.plot(**arguments)
    assert not plt.get_fignums()
