"""Registration alone, on outlines whose matching points are known."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from outlines import EGG, T, leaf, wobbled

from torchroth.geometry import harmonic_orders
from torchroth.geometry.polygons import along
from torchroth.registration import register as registering
from torchroth.registration.handedness import other_handed
from torchroth.registration.placements import Specimens, wrapped
from torchroth.registration.register import register
from torchroth.registration.starts import restarted, rigid_fits, sides_of
from torchroth.registration.warps import placed_outlines, template_places

ORDERS = harmonic_orders(34).numpy()[1:]
STAR = (1 + 0.3 * np.cos(5 * T)) * np.exp(1j * T)
HOOK = (1 + 0.25 * np.cos(2 * T) + 0.15 * np.sin(3 * T) + 0.12 * np.sin(4 * T + 1)) * np.exp(1j * T)


def spectra(shapes):
    """Of anticlockwise polygons: their outlines, and their centres."""
    even = [along(z[::-1], np.arange(512) / 512, closed=True) for z in shapes]
    found = np.fft.fft(even, norm="forward")
    return torch.tensor(found[:, ORDERS]), found[:, 0]


def varied(mean, count, seed=0, sd=0.02):
    rng = np.random.default_rng(seed)
    return spectra([wobbled(mean, rng, sd) for _ in range(count)])[0]


def placed(outlines, found):
    z = placed_outlines(outlines, found.placements.first(), 24)[:, 0]
    return z / z.norm(dim=-1, keepdim=True)


def tip_error(outlines, centres, tips, found):
    """In radii, from each tip to the point that matches that tip on the other leaves."""
    t = found.placements.own_t(torch.arange(400) * (2 * np.pi / 400))[:, 0].numpy()
    points = (np.exp(1j * t[..., None] * ORDERS) @ outlines.numpy()[..., None])[..., 0]
    apart = np.abs((points + centres[:, None])[:, None] - tips[..., None])
    return (apart / outlines.norm(dim=-1).numpy()[:, None, None]).mean(0).min(-1).mean()


@pytest.fixture(scope="module")
def leaves():
    rng = np.random.default_rng(0)
    shapes, tips = zip(*(leaf(rng) for _ in range(16)))
    outlines, centres = spectra(shapes)
    return outlines, centres, np.array(tips), register(Specimens.of(outlines))


def test_lobes_meet_lobes_where_arc_length_parts_them(leaves):
    outlines, centres, tips, found = leaves
    assert found.elastic and not found.drawn.any()
    assert tip_error(outlines, centres, tips, found) < 0.03
    rigid = register(Specimens.of(outlines), "arc_length")
    assert not rigid.elastic and not rigid.placements.warp.any()
    assert tip_error(outlines, centres, tips, rigid) > 0.1


def test_warps_rise_and_have_a_mean_of_nearly_zero(leaves):
    placements = leaves[-1].placements.first()
    t = placements.own_t(torch.arange(128) * (2 * np.pi / 128))[:, 0]
    assert (t.diff() > 0).all()
    assert placements.warp.mean(0).std() < 0.2 * placements.warp.std()
    places = torch.tensor([0.1, 3.0, 6.2])
    back = template_places(t, placements.own_t(places)[:, 0])
    assert wrapped(back - places).abs().max() < 1e-4


def test_the_order_of_the_shapes_changes_nothing(leaves):
    outlines, *_, found = leaves
    order = torch.randperm(len(outlines), generator=torch.Generator().manual_seed(0))
    shuffled = register(Specimens.of(outlines[order]))
    assert all(map(torch.equal, shuffled.placements, found.placements.of(order)))


@pytest.mark.parametrize("kind", ["leaves", "discs"])
def test_nor_do_their_sizes_rotations_and_starts(kind, leaves):
    outlines = leaves[0] if kind == "leaves" else varied(np.exp(1j * T), 16)
    sizes, angles, starts = torch.rand(3, 16, generator=torch.Generator().manual_seed(0)).double()
    moved = restarted(outlines, 7 * starts) * (3 * sizes + 7j * angles).exp()[:, None]
    each = [placed(z, register(Specimens.of(z))) for z in (outlines, moved)]
    before, after = (torch.cdist(*[torch.view_as_real(z).flatten(1)] * 2) for z in each)
    assert (before - after).abs().mean() < 0.03 * before.mean()


def test_shapes_beyond_the_sample_are_placed_as_well(leaves, monkeypatch):
    monkeypatch.setattr(registering, "ELASTIC_SAMPLE", 9)
    monkeypatch.setattr(registering, "PART", 3)
    assert tip_error(*leaves[:3], register(Specimens.of(leaves[0]), "elastic")) < 0.04


def test_discs_get_no_warp_and_no_invented_mean():
    outlines = varied(np.exp(1j * T), 40, sd=0.04)
    found = register(Specimens.of(outlines))
    assert not found.elastic and found.drawn.all()
    z = placed(outlines, found)
    assert z.mean(0)[1:].norm() < 0.3 * z[:, 1:].norm(dim=-1).mean()


def test_stars_stay_symmetric_and_each_arm_is_as_likely():
    outlines = varied(STAR, 30)
    found = register(Specimens.of(outlines), "elastic")
    assert found.drawn.all() and found.placements.probability[:, 0].mean() < 0.35
    z = placed(outlines, found)
    mean = spectra([np.exp(-1j * T[:, None] * ORDERS[:48]) @ z.mean(0).numpy()])[0][0]
    asymmetric = (ORDERS + 1) % 5 != 0
    assert mean[asymmetric].norm() < 0.35 * outlines[:, asymmetric].norm(dim=-1).mean()


def test_a_shape_with_one_clear_start_has_no_rival_even_if_two_steps_tie():
    found = register(Specimens.of(varied(HOOK, 300, sd=0.005)), "arc_length")
    assert not found.drawn.any() and not found.placements.probability[:, 1:].any()


def test_unlike_kinds_get_templates_of_their_own():
    outlines = torch.cat([varied(HOOK, 8), varied(STAR, 8, 1)])
    found = register(Specimens.of(outlines), "arc_length")
    assert len(found.templates) == 2
    assert found.drawn.tolist() == [False] * 8 + [True] * 8
    z = placed(outlines, found)
    assert max(float((own - own.mean(0)).norm(dim=-1).max()) for own in z.split(8)) < 0.09


@pytest.mark.parametrize("correspondence", ["elastic", "arc_length"])
def test_mirror_images_are_turned_over_only_on_request(correspondence):
    outlines = varied(HOOK, 9)
    outlines[:3] = outlines[:3].conj().clone()
    sides = register(Specimens.of(outlines, mirror=True), correspondence).placements.side[:, 0]
    assert (sides != sides[-1]).tolist() == [True] * 3 + [False] * 6
    assert not register(Specimens.of(outlines), correspondence).placements.side.any()


def test_left_and_right_forms_are_told_from_chance_lopsidedness():
    outlines = varied(HOOK, 12)
    assert not other_handed(Specimens.of(outlines)).any()
    outlines[:3] = outlines[:3].conj().clone()
    assert other_handed(Specimens.of(outlines)).tolist() == [True] * 3 + [False] * 9
    kites = varied((1 + 0.2 * np.cos(2 * T) + 0.1 * np.cos(3 * T)) * np.exp(1j * T), 30)
    assert not other_handed(Specimens.of(kites)).any()


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("mean", [EGG, np.exp(1j * T)], ids=["eggs", "circles"])
def test_a_few_identical_shapes_are_laid_on_one_another(count, mean):
    outlines = varied(mean, count, sd=0)
    for correspondence in ("auto", "elastic"):
        z = placed(outlines, register(Specimens.of(outlines), correspondence))
        assert (z - z[0]).norm(dim=-1).max() < 0.01


@settings(max_examples=15)
@given(st.floats(0, 6.28), st.floats(-3.1, 3.1), st.booleans(), st.booleans())
def test_the_search_undoes_any_start_rotation_and_mirror(start, angle, mirrored, keep):
    template = spectra([HOOK])[0][0]
    moved = restarted(sides_of(template, mirror=True)[int(mirrored)], torch.tensor(start))
    moved = moved if keep else moved * np.exp(1j * angle)
    found = rigid_fits(moved, template, mirror=True, keep_rotation=keep)
    assert int(found.side) == mirrored
    assert (found.outlines[0] - template).norm() < 0.005
