"""Whole fits of populations: convergence, calibration, and how long a run goes on."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from inference.jobs import during_sweep, send
from outlines import EGG, T, cloud, distance, outline, xy

import torchroth
from torchroth import Model, Sampler
from torchroth.experiments.simulation_scores import laid_closely
from torchroth.inference import run
from torchroth.model.population import PopulationModel

pytestmark = pytest.mark.filterwarnings("ignore::torchroth.FitWarning")
SHORT = Sampler(chains=2, warmup=20, draws=60)
SMALL = Model(degrees=(1, 4, 16))


def members(count, seed, mean=EGG, sd=0.02):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        waves = sum(sd * rng.normal() * np.cos(k * T + rng.uniform(0, 7)) for k in range(2, 7))
        yield np.roll(mean * (1 + waves) * np.exp(7j * rng.uniform()), rng.integers(len(T)))


def traces(count, seed, **options):
    return [xy(z[::6]) for z in members(count, seed, **options)]


@pytest.fixture(scope="module")
def default():
    return torchroth.fit(traces(30, 0))


def test_a_default_run_converges_and_says_how_its_moves_fared(default):
    assert default.warnings == ()
    assert default.convergence.rhat.max() < 1.05 and default.convergence.ess[1:].min() > 400
    assert default.sample_stats["central_acceptance_rate"].mean() > 0.5
    assert not default.sample_stats["diverging"].any()


def test_quantiles_hold_their_share_of_new_shapes(default):
    inner, outer = (shapely.Polygon(q) for q in default.population.quantiles([0.05, 0.95]))
    central = default.population.central()
    laid = [laid_closely(z, (central.x + 1j * central.y).to_numpy()) for z in members(40, 1)]
    points = shapely.points(xy(np.concatenate(laid)))
    assert 0.84 < (outer.contains(points) & ~inner.contains(points)).mean() < 0.96


def test_variance_is_not_pulled_down_as_shapes_are_added(default):
    many = torchroth.fit(traces(200, 2), sampler=replace(SHORT, chains=1, draws=30))
    sds = [result.population.variation()["total"].mean() for result in (default, many)]
    assert sds[1] == pytest.approx(sds[0], rel=0.15)


def test_every_level_has_a_share_of_the_variation(default):
    assert default.population.degrees[:2] == (1, 2)
    assert (default.population.variation() > 0).all(axis=None)


def test_clouds_and_traces_share_a_population_that_fills_their_gaps():
    shapes = list(members(14, 3, sd=0.005))
    even = [np.interp(np.arange(120) * 5, np.arange(600), z) for z in shapes]
    given = {f"s{i}": xy(z) for i, z in enumerate(even[:12])}
    result = torchroth.fit(
        given | {"cloud": cloud(shapes[12], 0, seen=0.75), "arc": xy(even[13][:90])}, sampler=SHORT
    )
    assert list(result.shapes.read_as[-2:]) == ["points", "trace"]
    assert distance(outline(result, "cloud"), shapes[12]) < 0.01
    assert distance(outline(result, "arc"), shapes[13]) < 0.006


def test_round_shapes_get_no_invented_mean_and_a_notice():
    result = torchroth.fit(traces(30, 4, mean=np.exp(1j * T), sd=0.03), sampler=SHORT)
    central = result.population.central()
    assert np.hypot(central.x, central.y).std() < 0.006
    assert "no one clear orientation" in " ".join(result.notices)


def test_removing_the_orienting_matrices_changes_the_posterior(monkeypatch):
    def fitted():
        """How sure the ratio of the scales is, and the normal's share of new members' variance."""
        posterior = torchroth.fit(traces(4, 5), model=SMALL, sampler=SHORT).posterior
        ratio = np.log(posterior["tangential_scale"] / posterior["normal_scale"])[..., -1]
        waves = np.exp(1j * T[::10, None] * posterior["harmonic"].values)
        central, new = (posterior[name].values @ [1, 1j] for name in ("central", "new_member"))
        normal = np.sign(waves @ (-posterior["harmonic"].values * central.mean((0, 1))))
        moves = np.sign(new @ waves.T) * normal.conj()
        return float(ratio.std()), (moves.real**2).mean()

    (sd, share), orientation = fitted(), PopulationModel.orientation
    monkeypatch.setattr(PopulationModel, "orientation", lambda *given: 0 * orientation(*given))
    blind_sd, blind_share = fitted()
    assert sd < blind_sd / 2 and share > blind_share


def test_rank_sets_the_number_of_patterns():
    result = torchroth.fit(traces(8, 6), model=replace(SMALL, rank=5), sampler="map")
    assert result.posterior.sizes["factor"] == 5
    table = result.population.variation()
    assert 0.6 < (table["low rank"] ** 2).sum() / (table["total"] ** 2).sum() <= 1


def test_a_run_doubles_until_its_cap_and_resumes_exactly(monkeypatch, tmp_path):
    monkeypatch.setattr(run, "FIRST_DRAWS", 8)
    monkeypatch.setattr(run, "CLOSE_GOAL", (0.0, 1))
    given = {
        "model": SMALL,
        "sampler": Sampler(chains=2, warmup=3, max_draws=40, checkpoint_seconds=0),
    }
    with during_sweep(None, None) as made:
        whole = torchroth.fit(traces(3, 7), **given)
    assert len(made) == 3 + 32 and whole.posterior.attrs["thinning"] == 4
    for stop in (10, 22):
        with during_sweep(stop, send(2)), pytest.raises(KeyboardInterrupt):
            torchroth.fit(traces(3, 7), checkpoint=tmp_path / "c.npz", **given)
    resumed = torchroth.fit(traces(3, 7), checkpoint=tmp_path / "c.npz", **given)
    assert resumed.posterior.identical(whole.posterior)


def test_a_length_that_the_user_gives_is_obeyed_and_low_ess_is_warned_of():
    with during_sweep(None, None) as made:
        result = torchroth.fit(
            traces(3, 7), model=SMALL, sampler=Sampler(chains=1, warmup=10, draws=40)
        )
    assert len(made) == 50
    steady = replace(
        result, shapes=result.shapes.assign(rhat=1.0), posterior=result.posterior[["area"]]
    )
    assert (
        "too few effective draws" in steady.warnings[0]
        and "leave draws unset" in steady.warnings[0]
    )


def test_a_trace_that_has_lost_a_lobe_gets_it_back():
    rng, t = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 80, endpoint=False)
    radii = 1 + rng.normal(0.2, 0.02, (12, 2)) @ [np.cos(2 * t), np.cos(3 * t + 1)]
    whole = (radii + 0.07 * np.sin(5 * t) + rng.normal(0, 0.005, radii.shape)) * np.exp(1j * t)
    # In the middle of the rows, where the gap's ends do not fall on a node of the trace.
    broken = [np.delete(z, range(start, start + 22)) for z, start in zip(whole, (38, 5, 15))]
    result = torchroth.fit([xy(z) for z in (*broken, *whole[3:])], sampler="map")
    for name, z in zip(result.shapes["shape"][:3], whole):
        assert distance(outline(result, name), z) < 0.015
