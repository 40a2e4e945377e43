"""Does a CNN outline occluded shapes better through a Roth decoder than as free polygon vertices?

The two heads share the body, its starting weights, the starting circle, the batches and the loss.
Neither is told which processes made the shapes.
"""

import math
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn
from tqdm import tqdm

from torchroth.errors import TorchrothError
from torchroth.experiments.neural_data import Scenes, draw_scenes, score
from torchroth.experiments.tables import write_markdown
from torchroth.geometry import parameter_grid
from torchroth.nn import ShapeDecoder

COLOURS = {"roth": "#e69f00", "polygon": "#56b4e9"}
QUICK = {"train_images": 64, "test_images": 12, "repeats": 1, "steps": 40, "batch_size": 16}
# True outlines have this many points for each vertex, so the loss can slide by less than an edge.
OVERSAMPLING = 3


class OutlineNetwork(nn.Module):
    """`(B, size, size)` images to `(B, vertices, 2)` outlines. It starts at a centred circle."""

    def __init__(self, head: str, settings: DictConfig, generator: torch.Generator) -> None:
        super().__init__()
        size, vertices = settings.image_size, settings.vertices
        self.radius, self.middle = size / 4, (size - 1) / 2
        self.decoder = None
        if head == "roth":
            centre = (self.middle, self.middle)
            self.decoder = ShapeDecoder.from_circle(
                self.radius, centre, settings.degrees, nodes=vertices
            )
        layers: list[nn.Module] = []
        for before, after in ((1, 16), (16, 32), (32, 64)):
            layers += [nn.Conv2d(before, after, 3, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
        layers += [nn.Flatten(), nn.Linear(64 * math.ceil(size / 8) ** 2, 256), nn.ReLU()]
        self.body = nn.Sequential(*layers, nn.Linear(256, 256), nn.ReLU())
        self.last = nn.Linear(256, self.decoder.in_features if self.decoder else 2 * vertices)
        for layer in self.body:
            if isinstance(layer, nn.Conv2d | nn.Linear) and layer.bias is not None:
                nn.init.kaiming_uniform_(layer.weight, a=5**0.5, generator=generator)
                nn.init.zeros_(layer.bias)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, images: Tensor) -> Tensor:
        features = self.last(self.body(images[:, None]))
        if self.decoder:
            return self.decoder(features).points
        offsets = features.unflatten(-1, (-1, 2))
        t = parameter_grid(offsets.shape[-2], device=images.device)
        return self.middle + self.radius * (torch.stack([t.sin(), t.cos()], -1) + 0.3 * offsets)


def matching_loss(predicted: Tensor, truth: Tensor) -> Tensor:
    """The mean distance to evenly spaced true points, from the best-fitting starting point."""
    nodes = torch.arange(truth.shape[-2], device=truth.device)
    starts = (nodes[:, None] + nodes[::OVERSAMPLING]) % len(nodes)
    with torch.no_grad():
        distances = torch.cdist(truth, predicted)
        best = distances.gather(1, starts.expand(len(truth), -1, -1)).sum(-1).argmin(-1)
    return (predicted - truth.take_along_dim(starts[best, :, None], 1)).norm(dim=-1).mean()


def train(head: str, scenes: Scenes, settings: DictConfig, seed: int, device: str) -> nn.Module:
    generator = torch.Generator().manual_seed(seed)
    network = OutlineNetwork(head, settings, generator).to(device)
    occluded = round(settings.occluded_share * len(scenes.clear))
    images = torch.cat([scenes.occluded[:occluded], scenes.clear[occluded:]]).to(device)
    outlines = scenes.outlines.to(device)
    optimiser = torch.optim.AdamW(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, settings.learning_rate[head], total_steps=settings.steps
    )
    for _ in tqdm(range(settings.steps), desc=head, leave=False, disable=None):
        batch = torch.randint(len(images), (settings.batch_size,), generator=generator)
        optimiser.zero_grad()
        matching_loss(network(images[batch]), outlines[batch]).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return network.eval()


def draw_examples(scenes: Scenes, predictions: dict[str, Tensor], path: Path) -> None:
    """The first held-out images, not a selection."""
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    outlines = {"truth": scenes.outlines} | predictions
    for index, axes in enumerate(figure.subplots(2, 4).flat):
        axes.set_axis_off()
        if index < len(scenes.occluded):
            axes.imshow(scenes.occluded[index].numpy(), cmap="gray", vmin=-0.3, vmax=2.0)
            for name, points in outlines.items():
                style = {"ec": COLOURS.get(name, "white"), "ls": "-" if name in COLOURS else ":"}
                axes.fill(*points[index].numpy().T, fill=False, lw=1.5, label=name, **style)
    handles = figure.axes[0].patches
    figure.legend(handles=handles, loc="outside lower center", ncols=3, facecolor="0.45")
    figure.savefig(path, dpi=90)


def run(cfg: DictConfig, output: Path) -> None:
    """Write `neural.csv`, with a row for each head, repeat and test set, `.md` and `.png`."""
    settings = cfg.experiment
    if settings.quick:
        settings = OmegaConf.merge(settings, QUICK)
    for key in ("image_size", "vertices", *QUICK):
        if not isinstance(settings[key], int) or settings[key] < (1 if key in QUICK else 3):
            raise TorchrothError(f"experiment.{key} is too small or not whole: {settings[key]!r}.")
    device = cfg.device
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    generator = torch.Generator().manual_seed(cfg.seed)
    training, test = (
        draw_scenes(count, settings.image_size, OVERSAMPLING * settings.vertices, generator)
        for count in (settings.train_images, settings.test_images)
    )
    tests = {"clear": (test.clear, None), "occluded": (test.occluded, test.hidden)}
    rows, examples = [], {}
    seeds = torch.randint(2**31, (settings.repeats,), generator=generator).tolist()
    for repeat, seed in enumerate(seeds):
        for head in COLOURS:
            network = train(head, training, settings, seed, device)
            for name, (images, hidden) in tests.items():
                with torch.no_grad():
                    predicted = network(images.to(device)).cpu()
                scores = score(predicted, test.outlines, hidden)
                rows.append({"images": name, "head": head, "repeat": repeat} | scores)
                if name == "occluded" and repeat == 0:
                    examples[head] = predicted

    output.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(rows)
    table.to_csv(output / "neural.csv", index=False)
    draw_examples(test, examples, output / "neural.png")
    cells = table.drop(columns="repeat").groupby(["images", "head"], sort=False)
    summary = cells.agg(_with_range).reset_index()
    write_markdown(summary, {}, output / "neural.md")


def _with_range(values: pd.Series) -> str:
    mean, least, most = values.agg(["mean", "min", "max"])
    return "" if pd.isna(mean) else f"{mean:.3f} ({least:.3f} to {most:.3f})"
