"""The loop of the training examples. Under `torchrun` it trains on all ranks."""

import argparse
import math
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import torch
import torch.distributed as dist
from common import parser, photograph
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision.transforms import v2
from tqdm.auto import tqdm

# The seconds between two checkpoints.
SAVING = 10


def options(description: str | None, steps: int) -> argparse.Namespace:
    found = parser(description)
    found.add_argument("--data", type=Path, help="a folder with train400/ and set12/")
    found.add_argument("--steps", type=int, help=f"in total, also when resuming; default {steps}")
    arguments = found.parse_args()
    arguments.steps = arguments.steps or (3 if arguments.quick else steps)
    arguments.device = "cpu"
    if torch.cuda.is_available():
        arguments.device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    torch.manual_seed(0)
    return arguments


def folder(path: Path) -> list[Tensor]:
    images = [
        torch.tensor(iio.imread(file))[None, None] / 255 for file in sorted(path.glob("*.png"))
    ]
    if not images:
        raise SystemExit(f"{path} holds no PNG images")
    return images


class Crops:
    """Random grey training crops, and images that are held back for validation."""

    def __init__(self, options: argparse.Namespace) -> None:
        if options.data:
            images = folder(options.data / "train400")
            self.images, held_back = images[:-16], images[-16:]
        else:
            self.images = [
                photograph(name, grey=True) for name in ("astronaut", "coffee", "chelsea")
            ]
            held_back = [photograph("camera", 40 if options.quick else 256)]
        self.validation, self.device = torch.cat(held_back).to(options.device), options.device

    def __call__(self, count: int, size: int) -> Tensor:
        crop = v2.Compose([v2.RandomCrop(size), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])
        chosen = torch.randint(len(self.images), (count,))
        return torch.cat([crop(self.images[k]) for k in chosen]).to(self.device)


def save(content: object, path: Path) -> None:
    """Whole or not at all, as a run may be stopped at any time."""
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(content, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def drawn(draw: Callable[[], Any], seeds: range) -> Iterable[Any]:
    """What `draw` gives for each seed. Beside a GPU, the cores that are idle draw ahead."""

    def seeded(seed: int) -> Any:
        torch.default_generator.manual_seed(seed)
        return draw()

    ranks = int(os.environ.get("WORLD_SIZE", 1))
    workers = max(os.cpu_count() // ranks - 2, 0) if torch.cuda.is_available() else 0
    forks = {"multiprocessing_context": "fork"} if workers else {}
    return DataLoader(seeds, None, num_workers=workers, collate_fn=seeded, **forks)


def pool(draw: Callable[[int], Tensor], count: int, size: int, folder: Path) -> list[Tensor]:
    """Scenes of this size. Each rank has its own, and keeps them for a run that resumes."""
    rank, name = int(os.environ.get("RANK", 0)), draw.__name__
    if not (path := folder / f"{name}_{count}_{size}_{rank}.pt").exists():
        scenes = drawn(lambda: draw(size).half(), range(rank * count, (rank + 1) * count))
        save([x.clone() for x in tqdm(scenes, name, disable=rank > 0)], path)
    torch.manual_seed(0)
    return torch.load(path, weights_only=True)


def train(
    name: str,
    model: nn.Module,
    loss_of: Callable[..., Tensor],
    options: argparse.Namespace,
    rate: float | list[torch.optim.Optimizer],
    share_of_rate: Callable[[int], float] | None = None,
    draw: Callable[[], tuple] | None = None,
) -> list[float]:
    """Resumes from `name.pt`. Only the first rank returns.

    A `rate` stands for Adam, and its share falls like a cosine unless it is given for each step.
    `loss_of` takes the network, and then the batch that `draw` gives, if there is one.
    """
    model.to(options.device)
    optimisers = rate if isinstance(rate, list) else [torch.optim.Adam(model.parameters(), rate)]
    rates = [[group["lr"] for group in optimiser.param_groups] for optimiser in optimisers]
    path, losses = options.out / f"{name}.pt", []
    if path.exists():
        saved = torch.load(path, options.device, weights_only=True)
        model.load_state_dict(saved["model"])
        states = saved["optimiser"]
        states = states if isinstance(states, list) else [states]
        for optimiser, state in zip(optimisers, states, strict=True):
            optimiser.load_state_dict(state)
        losses = saved["losses"]
        print(f"resuming {path} at step {len(losses)}")
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    network = model
    start = saved_at = time.perf_counter()
    if ranks > 1:
        if not dist.is_initialized():
            dist.init_process_group()
        network = nn.parallel.DistributedDataParallel(model)

    bar = tqdm(
        range(len(losses), options.steps),
        name,
        initial=len(losses),
        total=options.steps,
        disable=rank > 0,
    )
    # Seeding each step makes a resumed run see the same data.
    seeds = range(len(losses) * ranks + rank, options.steps * ranks, ranks)
    batches = drawn(draw, seeds) if draw else [()] * len(seeds)
    for step, seed, batch in zip(bar, seeds, batches, strict=True):
        torch.manual_seed(seed)
        cosine = (1 + math.cos(math.pi * step / options.steps)) / 2
        model.zero_grad()
        loss = loss_of(network, *batch)
        loss.backward()
        is_finite = nn.utils.clip_grad_norm_(model.parameters(), 1.0).isfinite()
        for optimiser, own in zip(optimisers, rates, strict=True):
            for group, full in zip(optimiser.param_groups, own, strict=True):
                group["lr"] = full * (share_of_rate(step) if share_of_rate else cosine)
            if is_finite:
                optimiser.step()
        if not is_finite:
            bar.write(f"step {step} is left out, as its gradient is not finite")
        losses.append(loss.item())
        bar.set_postfix(loss=losses[-1], refresh=False)
        if rank == 0 and (time.perf_counter() > saved_at + SAVING or len(losses) == options.steps):
            saved_at = time.perf_counter()
            states = [optimiser.state_dict() for optimiser in optimisers]
            save({"model": model.state_dict(), "optimiser": states, "losses": losses}, path)

    if ranks > 1:
        dist.destroy_process_group()
    if rank > 0:
        raise SystemExit
    print(f"trained for {time.perf_counter() - start:.0f} s")
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    return losses


def log_error(x: Tensor, truth: Tensor) -> Tensor:
    """Minus the mean PSNR, in units of 10 dB."""
    return ((x - truth).square().flatten(1).mean(1) + 1e-5).log10().mean()


def small_cnn(inputs: int, outputs: int, width: int = 16) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, width, 5, padding=2, padding_mode="replicate"),
        nn.ReLU(),
        nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate"),
        nn.ReLU(),
        nn.Conv2d(width, outputs, 3, padding=1, padding_mode="replicate"),
    )


class Denoiser(nn.Module):
    """A residual CNN for grey pictures, which is told the noise and starts as the identity."""

    def __init__(self) -> None:
        super().__init__()
        self.cnn = small_cnn(2, 1, width=24)
        nn.init.zeros_(self.cnn[-1].weight)
        nn.init.zeros_(self.cnn[-1].bias)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        # CNNs learn fastest from values around zero that vary by about one.
        return x + self.cnn(5 * torch.cat([x - 0.5, sigma.expand_as(x)], 1)) / 10
