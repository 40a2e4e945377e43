"""CUDA readiness. The meta device computes nothing, but shows where tensors live and are read."""

from dataclasses import replace

import pytest
import torch
from inference.invariance import worst_drift
from inference.joint import CASES, draw_joint, on_device
from inference.move_table import MOVES, SWEEPS, make_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchroth.inference.draws import Recorder, View
from torchroth.inference.moves import members
from torchroth.inference.randomness import Random
from torchroth.inference.state import map_tensors, named_tensors
from torchroth.inference.watch import Watch

SYNCING = {
    *("_local_scalar_dense", "_linalg_check_errors", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_linalg_eigh", "linalg_eig", "_linalg_svd", "linalg_lstsq"),
}


class StaysOnDevice(TorchDispatchMode):
    """Fails on what would stall or break a GPU, and notes each generator that is drawn from."""

    def __init__(self):
        super().__init__()
        self.generators = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.overloadpacket.__name__
        assert name not in SYNCING, f"{name} waits for the device"
        if name.startswith("index") and isinstance(args[1], list | tuple):
            masks = [index for index in args[1] if index is not None and index.dtype == torch.bool]
            assert not masks, "a boolean mask waits for the device"
        if torch.Tag.nondeterministic_seeded in function.tags:
            given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Generator)]
            assert given, f"{name} draws from the global stream"
            self.generators.add(given[0].initial_seed())
        result = function(*args, **kwargs)
        for value in tree_leaves((args, kwargs, result)):
            # A CPU scalar is passed to a GPU kernel by value, with no copy.
            if isinstance(value, torch.Tensor) and value.dim() > 0:
                assert value.is_meta, f"{name} meets a tensor on {value.device}"
        return result


@pytest.mark.parametrize("case", [name for name in CASES if name not in ("clouds", "kept scale")])
def test_sweeps_and_warm_up_stay_on_the_device(case):
    joint = draw_joint(case, 2)
    problem, width = on_device(joint, case, "meta", chain=0), joint.state.blocks[0].curve.shape[-1]
    rows = torch.zeros(2 * width, 2 * width, dtype=torch.float64, device="meta")
    view = View(rows[0], rows, rows, rows[:3], rows[0, : problem.prior.design.spreads], rows)
    recorder = Recorder(width // 2, 6, view, placements=problem.doubtful > 0)
    recorder = replace(recorder, slides=CASES[case].grid > 0)
    state, tuning = map_tensors(lambda x: x.to("meta"), (joint.state, joint.tuning))
    # Chunks are made once, before the first sweep, from values that meta lacks.
    if state.population is not None and not CASES[case].grid:
        block = joint.problem.blocks[0]
        chunks = members.Chunks(block.shared_precision, block.spread_class, torch.device("meta"))
        members.CHUNKS[problem.blocks[0]] = chunks
    kernel = make_kernel(problem, device="meta")
    kernel.sweep(state, tuning)  # a block's constants are copied to the device at their first use
    watched = Watch.of(state, 2, 2)
    with StaysOnDevice() as watch:
        state, info = kernel.sweep(state, tuning)
        tuning = kernel.tune(tuning, state, info, 0)
        kept = recorder.own(problem.recorded(state), info)
        watched.add(state, problem)
        kept |= recorder.shared(state, info, kernel) | watched.take()
    assert all(x.is_meta for x in [*named_tensors((state, tuning)).values(), *kept.values()])
    assert watch.generators == ({0} if (state.population or state.process) is None else {0, 1})


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x.sum().item(), "waits"),
        (lambda x: torch.linalg.cholesky(x), "waits"),
        (lambda x: x[x > 0], "waits"),
        (lambda x: x + torch.arange(2), "on cpu"),
        (lambda x: torch.ones(2).to(x), "on cpu"),
        (lambda x: torch.randn_like(x), "global stream"),
    ],
)
def test_the_watch_sees_faults(fault, message):
    x = torch.eye(2, device="meta")
    with pytest.raises(AssertionError, match=message), StaysOnDevice():
        fault(x)


def test_a_stream_asks_for_a_generator_on_its_own_device(monkeypatch):
    asked, make = [], torch.Generator
    monkeypatch.setattr(torch, "Generator", lambda device: asked.append(device) or make())
    Random(0, "cuda:1")
    assert asked == [torch.device("cuda:1")]


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """The CPU stands in too, so that these tests are themselves run where there is no GPU."""
    return request.param


@pytest.mark.parametrize("name", MOVES | SWEEPS)
def test_moves_keep_the_joint_distribution_drawn_on_the_cpu(name, device):
    move = (MOVES | SWEEPS)[name]
    joint = draw_joint(move.cases[-1], 50 if device == "cpu" else 5000)
    problem = on_device(joint, move.cases[-1], device)
    state, tuning = map_tensors(lambda x: x.to(device), (joint.state, joint.tuning))
    state = make_kernel(problem, [move.apply], device=device).sweep(state, tuning)[0]
    assert worst_drift(joint, map_tensors(torch.Tensor.cpu, state))[0] < 5
