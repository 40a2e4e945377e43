"""What torch users expect of any module, checked for every layer."""

import io
import os
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from torchroth import geometry, nn

LAYERS = "curve decoder symmetric population cloud oriented prior aligned raster logits".split()  # noqa: SIM905


@pytest.fixture(params=LAYERS)
def case(request, population, randn):
    """A layer's factory, whose argument changes its state, and a float64 batch of inputs."""
    circle = geometry.elevate(geometry.inflate(torch.tensor([[0, 8.0]] * 3).double()), 4)
    control = circle + randn(3, 9, 2) + 5
    outline = geometry.curve(control, geometry.parameter_grid(12))
    valid = torch.arange(12) < torch.tensor([[12], [7], [0]])
    cloud = (control, outline + 0.3 * randn(3, 12, 2), valid)
    group = [None, "stars"]
    symmetry = nn.Symmetry(mirror=True, radial=2)
    each = {"reduction": "none"}
    clutter = {"learn_noise": True, "outliers": 0.1, "field_area": 100, "nodes": 32}
    return {
        "curve": (lambda v: nn.RothCurve(8), (control,)),
        "decoder": (
            lambda v: nn.ShapeDecoder.from_circle(20 + v, (100, 90), (1, 3), nodes=8),
            (0.5 * randn(3, 24),),
        ),
        "symmetric": (
            lambda v: nn.ShapeDecoder(
                nn.ShapeProcess((1, 3), (0.1 + v, 0.1), symmetry=symmetry), nodes=8, pose=False
            ),
            (randn(3, 20),),
        ),
        "population": (
            lambda v: nn.ShapeDecoder.from_population(population, group[v], nodes=8),
            (0.5 * randn(3, 118),),
        ),
        "cloud": (lambda v: nn.CloudLoss(0.3 + v, nodes=32, **each), cloud),
        "oriented": (lambda v: nn.CloudLoss(0.7 + v, **clutter, **each), (*cloud, randn(3, 12))),
        "prior": (lambda v: nn.ShapePriorLoss(population, group[v], **each), (control,)),
        "aligned": (
            lambda v: nn.ShapePriorLoss(population, group[v], any_pose=True, any_size=True, **each),
            (control,),
        ),
        "raster": (lambda v: nn.SoftRasteriser(9, 11), (outline,)),
        "logits": (lambda v: nn.SoftRasteriser(9, 11, logits=True), (outline,)),
    }[request.param]


def cast(inputs, dtype):
    return [x.to(dtype) if x.is_floating_point() else x for x in inputs]


def parts(output):
    return list(output) if isinstance(output, tuple) else [output]


def with_gradient(layer, inputs):
    first = inputs[0].clone().requires_grad_()
    outputs = parts(layer(first, *inputs[1:]))
    return [*outputs, *torch.autograd.grad(sum(x.square().sum() for x in outputs), first)]


def assert_near(outputs, references, share):
    for output, reference in zip(outputs, references, strict=True):
        assert (output - reference).abs().max() <= share * reference.abs().max()


def test_gradcheck(case):
    build, inputs = case
    layer = build(0).double()
    names = [name for name, _ in layer.named_parameters()]

    def call(*values):
        state = dict(zip(names, values[len(inputs) :]))
        return tuple(parts(torch.func.functional_call(layer, state, values[: len(inputs)])))

    values = [x.requires_grad_(x.is_floating_point()) for x in inputs] + list(layer.parameters())
    assert torch.autograd.gradcheck(call, values, fast_mode=True)


@pytest.mark.parametrize(
    ("dtype", "share"), [(torch.float32, 1e-4), (torch.float16, 0.02), (torch.bfloat16, 0.1)]
)
def test_to_dtype(case, dtype, share):
    build, inputs = case
    outputs = parts(build(0).to(dtype)(*cast(inputs, dtype)))
    assert {output.dtype for output in outputs} == {dtype}
    assert_near(outputs, parts(build(0).double()(*inputs)), share)


def test_meta_device(case):
    build, inputs = case
    outputs = with_gradient(build(0).double().to("meta"), [x.to("meta") for x in inputs])
    assert all(output.is_meta for output in outputs)
    assert [x.shape for x in outputs] == [x.shape for x in with_gradient(build(0), inputs)]


def test_state_dict_round_trip(case):
    build, inputs = case
    saved, other, file = build(0), build(1), io.BytesIO()
    if saved.state_dict():
        assert not torch.allclose(parts(other(*inputs))[0], parts(saved(*inputs))[0])
    torch.save(saved.state_dict(), file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True))
    assert_close(other(*inputs), saved(*inputs), rtol=0, atol=0)


@pytest.mark.filterwarnings("error")
def test_vmap(case):
    build, inputs = case
    layer = build(0).double()
    assert_close(torch.vmap(layer)(*inputs), layer(*inputs))
    per_sample = torch.func.grad(lambda *x: sum(y.square().sum() for y in parts(layer(*x))))
    assert_close(torch.vmap(per_sample)(*inputs), with_gradient(layer, inputs)[-1])


def test_compiles_as_one_graph(case):
    """Set TORCHROTH_TEST_BACKEND=inductor to generate code too, which takes minutes."""
    build, inputs = case
    layer = build(0).double()
    torch.compiler.reset()
    backend = os.environ.get("TORCHROTH_TEST_BACKEND", "aot_eager")
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    assert_close(with_gradient(compiled, inputs), with_gradient(layer, inputs))


@pytest.mark.parametrize("given", [torch.float32, torch.bfloat16])
def test_autocast_costs_no_accuracy(case, given):
    build, inputs = case
    inputs = cast(inputs, given)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        outputs = parts(build(0)(*inputs))
    assert outputs[0].dtype == torch.float32
    assert_near(outputs, parts(build(0).double()(*cast(inputs, torch.float64))), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("squash", [(0, 0), (1, 0)], ids=["point", "segment"])
def test_gradients_are_finite_for_a_degenerate_curve(case, dtype, squash):
    build, (first, *rest) = case
    layer = build(0).to(dtype)
    if isinstance(layer, nn.ShapeDecoder):
        # Without its mean, zero output is a point, and one first-level move makes a segment.
        layer.mean.zero_()
        first = torch.zeros_like(first)
        first[:, 1] = squash[0]
    else:
        first = first * torch.tensor(squash) + 3
    assert all(x.isfinite().all() for x in with_gradient(layer, cast([first, *rest], dtype)))


def test_import_is_light():
    heavy = "{'hydra', 'pandas', 'matplotlib', 'pyro', 'scipy', 'xarray'}"
    code = f"import sys, torchroth.nn; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
