"""The whole sampler, with its default priors, starts and warm-up, against Pyro's NUTS."""

import numpy as np
import pytest
import torch
from inference.move_table import make_kernel
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model

from torchroth import Model, Sampler, geometry, read
from torchroth.analysis.diagnostics import ess
from torchroth.inference.driver import advance, begin
from torchroth.inference.pyro_sites import pyro_model, to_sites
from torchroth.inference.setup.plan import make_plan

CHAINS, WARMUP, DRAWS, NUTS_DRAWS = 48, 80, 100, 250
CPU = torch.device("cpu")


def egg():
    random = np.random.default_rng(0)
    t = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    points = np.c_[1.5 * np.cos(t) + 0.15 * np.cos(2 * t), np.sin(t)]
    return random.permutation(points + 0.07 * random.normal(size=points.shape))


def gibbs(problem, start, chains, warmup, draws):
    """`(chains, draws, ...)` values of the model's sites."""
    kernel, kept = make_kernel(problem), []
    sampler = Sampler(chains=chains, warmup=warmup, draws=draws)
    run = begin(start, kernel, sampler)
    for number in range(warmup + draws):
        advance(run, kernel, sampler)
        if number >= warmup:
            kept.append(run.state)
    sites = [to_sites(state, problem, chain) for chain in range(chains) for state in kept]
    stacked = {name: torch.stack([each[name] for each in sites]) for name in sites[0]}
    return {name: value.unflatten(0, (chains, draws)) for name, value in stacked.items()}


def nuts(model, guide, draws):
    """One chain. The `guide` draws only start it and whiten its coordinates, which saves a long
    warm-up and leaves its target alone."""
    last = init_to_value(values={name: value[0, -1] for name, value in guide.items()})
    first, energy, transforms, _ = initialize_model(
        model, init_strategy=last, jit_compile=True, skip_jit_warnings=True
    )
    free = [transforms[name](guide[name]).flatten(0, 1).flatten(1) for name in first]
    flat, sizes = torch.cat(free, 1), [part.shape[1] for part in free]
    mean, root = flat.mean(0), torch.linalg.cholesky(flat.T.cov())

    def unpack(white):
        parts = zip(first.items(), (mean + white @ root.T).split(sizes, -1))
        return {name: part.view(*white.shape[:-1], *like.shape) for (name, like), part in parts}

    kernel = NUTS(
        potential_fn=lambda values: energy(unpack(values["white"])),
        step_size=0.3,
        adapt_mass_matrix=False,
        max_tree_depth=4,
    )
    start = {"white": torch.linalg.solve(root, flat[-1] - mean)}
    mcmc = MCMC(kernel, draws, warmup_steps=40, initial_params=start, disable_progbar=True)
    with torch.random.fork_rng([]), torch.jit.optimized_execution(False):
        torch.manual_seed(0)
        mcmc.run()
    white = mcmc.get_samples(group_by_chain=True)["white"]
    return {name: transforms[name].inv(value) for name, value in unpack(white).items()}


def watched(sites):
    curve = torch.cat([sites["0.centre"], sites["0.outline"]], -1).flatten(2, 3)
    outline = geometry.fourier_curve(curve.unflatten(-1, (-1, 2)), geometry.parameter_grid(64))
    perimeter = (outline - outline.roll(1, -2)).norm(dim=-1).sum(-1)
    # The log of a share near zero has a tail too long for a short chain to measure its spread.
    scatter = [sites["0.precision"].log(), sites["0.outlier_share"].sqrt()]
    parts = [curve, perimeter, sites["0.log_scales"], *scatter]
    return torch.cat([part.flatten(2) for part in parts], -1).numpy()


def disagreement(ours, theirs):
    """Differences of means, then of variances, over their Monte Carlo errors."""

    def score(a, b):
        # If the two agree they share a variance, which NUTS's short chain alone would misjudge.
        error = np.sqrt(a.var((0, 1)) * (1 / ess(a) + 1 / ess(b)))
        return (a.mean((0, 1)) - b.mean((0, 1))) / error

    return score(ours, theirs), score(*((x - ours.mean((0, 1))) ** 2 for x in (ours, theirs)))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_means_and_spreads_agree_with_nuts():
    plan = make_plan(read([egg()]), Model("independent", degrees=(1, 2), gaps=0), CPU)
    problem, start = plan.build(CPU)
    sites = gibbs(problem, start, CHAINS, WARMUP, DRAWS)
    ours, theirs = watched(sites), watched(nuts(pyro_model(problem, start), sites, NUTS_DRAWS))
    assert min(ess(ours).min(), ess(theirs).min()) > 60
    means, variances = disagreement(ours, theirs)
    assert np.abs(means).max() < 4 and np.abs(variances).max() < 4
    np.testing.assert_allclose(ours.std((0, 1)), theirs.std((0, 1)), rtol=0.25)
