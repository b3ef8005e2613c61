"""Multi-view reconstruction with outliers, after Zach and Pollefeys (2010).

The cameras' rotations are known; the points and the translations are not. Every observation
must reproject to within the noise, up to a slack whose L1 norm is minimised.
"""

import time

import matplotlib.pyplot as plt
import torch
from common import parser

from torchpd import ConicSolver, Variable, cat
from torchpd.operators import Matrix
from torchpd.terms import L1, Box, Equal, SecondOrderCone

options = parser(__doc__).parse_args()
torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
points, cameras, views = (100, 12, 500) if options.quick else (4983, 36, 16432)
focal, noise = 1000.0, 0.5  # in pixels

# A trefoil knot, seen from a ring of cameras. Each point shows in three or more of them.
t = 2 * torch.pi * torch.rand(points)
knot = [t.sin() + 2 * (2 * t).sin(), t.cos() - 2 * (2 * t).cos(), -(3 * t).sin()]
truth = torch.stack(knot, 1) / 3 + 0.04 * torch.randn(points, 3)
turn = torch.tensor([[0.0, 0, 1], [0, 0, 0], [-1, 0, 0]])
rotations = torch.matrix_exp(torch.arange(cameras)[:, None, None] * 2 * torch.pi / cameras * turn)
translations = torch.tensor([0.0, 0, 4]) + 0.2 * torch.randn(cameras, 3)
point = torch.arange(views) % points
onward = torch.tensor([0, 3, 7, 9, 10])[torch.arange(views) // points]
camera = (torch.randint(cameras, (points,))[point] + onward) % cameras
local = (rotations[camera] @ truth[point, :, None])[..., 0] + translations[camera]
seen = local[:, :2] / local[:, 2:] + noise / focal * torch.randn(views, 2)
is_outlier = torch.rand(views) < 0.05
seen[is_outlier] += 30 / focal * torch.randn(int(is_outlier.sum()), 2)


def measuring(direction: torch.Tensor) -> Matrix:
    """Per observation, `direction · (R X + t)`, of a vector of all points, then translations."""
    values = torch.cat([(direction[:, None] @ rotations[camera])[:, 0], direction], 1)
    columns = torch.cat([3 * k[:, None] + torch.arange(3) for k in (point, points + camera)], 1)
    indices = torch.stack([torch.arange(views).repeat_interleave(6), columns.flatten()])
    shape = (views, 3 * (points + cameras))
    return Matrix(torch.sparse_coo_tensor(indices, values.flatten(), shape, check_invariants=True))


axes = torch.eye(3)[:, None].expand(3, views, 3)
x, slack, rest = Variable("x"), Variable("slack"), Variable("rest")
depth = (measuring(axes[2]) @ x)[:, None]
errors = [(measuring(focal * (axes[k] - seen[:, k, None] * axes[2])) @ x)[:, None] for k in (0, 1)]
energy = (
    L1(slack)
    + Equal(cat(errors) - slack - rest)
    + SecondOrderCone(cat([2 * noise * depth, rest]))
    + Box(depth, lower=1.0)  # fixes the scale
    + Equal(x[:, -3:])  # fixes the origin
)

x0 = {"x": torch.zeros(1, 3 * (points + cameras)), "slack": torch.zeros(1, 2, views)}
start = time.perf_counter()
solution = ConicSolver().solve(energy, x0)
seconds = time.perf_counter() - start

# Scale and origin are arbitrary, so they are fitted before comparing.
found = solution.x["x"][0, : 3 * points].reshape(points, 3)
found = (
    found
    * ((truth - truth.roll(1, 0)).norm(dim=1) / (found - found.roll(1, 0)).norm(dim=1)).median()
)
found = found + (truth - found).median(0).values
error = (found - truth).norm(dim=1) / (truth.amax(0) - truth.amin(0)).norm()
print(f"{points} points, {views} observations, {int(is_outlier.sum())} of them outliers")
print(f"{solution.status[0]} in {seconds:.1f} s")
print(
    f"error, of the scene's size: median {error.median():.3%}, 90% below {error.quantile(0.9):.3%}"
)

figure, panels = plt.subplots(1, 2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
for panel, cloud, title in zip(panels, (truth, found), ("truth", "reconstruction"), strict=True):
    panel.scatter(cloud[:, 0], cloud[:, 1], c=truth[:, 2], s=2)
    panel.set(title=title, aspect="equal")
options.out.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out / "multiview.jpg", dpi=90)
