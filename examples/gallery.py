"""Makes the pictures of the manual, from public-domain and CC0 images in scikit-image."""

import numpy as np
import torch
import torch.nn.functional as F
import widefield
from common import parser, photograph, psnr, save_figure, shake
from scipy import ndimage
from torchvision.utils import flow_to_image

from torchpd import models
from torchpd.operators import Blur, Warp

options = parser(__doc__).parse_args()
torch.manual_seed(0)
size = 40 if options.quick else 256
coffee, cat, man = (photograph(name, size) for name in ("coffee", "chelsea", "camera"))
down, across = torch.meshgrid(2 * [torch.linspace(-1, 1, size)], indexing="ij")
disc = (across**2 + down**2 < 0.25)[None, None]


def show(name: str, truth: torch.Tensor, **images: torch.Tensor) -> None:
    panels = {
        f"{title.replace('_', ' ')}, {psnr(x, truth):.1f} dB": x for title, x in images.items()
    }
    save_figure(options.out / f"{name}.jpg", panels)


def shifted(image: torch.Tensor, flow: torch.Tensor) -> torch.Tensor:
    return Warp(flow.expand(1, 2, size, size), "bicubic")(image)


noisy = coffee + 0.1 * torch.randn_like(coffee)
denoised = {
    name: models.Denoise(regularizer=name.lower())(noisy) for name in ("TV", "TGV", "learned")
}
show("denoise", coffee, noisy=noisy, **denoised)

shaken = Blur(shake(), "valid")(man)
shaken += 0.01 * torch.randn_like(shaken)
show(
    "deconvolve",
    man[..., 7:-7, 7:-7],
    shaken=shaken,
    TV=models.Deconvolve()(shaken, shake()),
    learned=models.Deconvolve(regularizer="learned")(shaken, shake()),
)

shaken = Blur(shake(21), "valid")(photograph("coffee", size + 20))
shaken += 0.005 * torch.randn_like(shaken)
blind = models.BlindDeconvolve()
kernel = blind.estimate_kernel(shaken)
panels = {"shaken": shaken, "found": kernel / kernel.max(), "deblurred": blind(shaken, kernel)}
save_figure(options.out / "blind.jpg", panels)

shape, voxel = (max(size // 8, 8), max(size // 4, 16), max(size // 4, 16)), (0.2, 0.1, 0.1)
psf = models.microscope_psf(shape, voxel, 1.4, 0.52)
threads = widefield.filaments(shape, np.random.default_rng(0))
threads = torch.tensor(ndimage.gaussian_filter(threads, 0.6))
light = Blur(psf, "circular", 3)(threads[None, None])[0, 0].relu()
counts = torch.poisson(100 * light / light.max())
model = models.Deconvolve(ndim=3, fidelity="poisson", boundary="circular", spacing=voxel)
stacks = {
    "filaments": threads,
    "recorded, 100 counts": counts,
    "Richardson-Lucy": torch.tensor(widefield.richardson_lucy(counts.numpy(), psf.numpy())),
    "Deconvolve": model(counts, psf),
}
# The brightest voxel of each ray, from above and from the side.
views = {k: torch.cat([x.amax(0), x.amax(1).repeat_interleave(2, 0)]) for k, x in stacks.items()}
save_figure(options.out / "microscopy.jpg", {k: x[None, None] / x.max() for k, x in views.items()})

kinds = {
    "widefield": {},
    "10 µm into water": {"sample": 1.33, "depth": 10},
    "confocal": {"pinhole": 1},
}
psfs = {
    k: models.microscope_psf((size // 2, 1, size // 2), (0.05,) * 3, 1.3, 0.52, **x)[:, 0]
    for k, x in kinds.items()
}
save_figure(options.out / "psfs.jpg", {k: (x / x.max()) ** 0.4 for k, x in psfs.items()})

known = torch.rand(size, size) < 0.2
filled = {name: models.Inpaint(None, name)(cat, known) for name in ("framelet", "learned")}
show("inpaint", cat, a_fifth_known=cat * known, **filled)

shifts = [4 * torch.rand(2, 1, 1) * (k != 4) for k in range(9)]
frames = torch.stack([F.avg_pool2d(shifted(man, shift), 4) for shift in shifts], 1)
show(
    "superresolve",
    man,
    bicubic=F.interpolate(frames[:, 4], scale_factor=4, mode="bicubic"),
    one_frame=models.SuperResolve(4)(frames[:, 4]),
    one_frame_learned=models.SuperResolve(4, regularizer="learned")(frames[:, 4]),
    nine_frames=models.MultiFrameSuperResolve(4)(frames),
)

face = photograph("astronaut")[..., 30 : 30 + size, 100 : 100 + size]
small = F.interpolate(face, scale_factor=1 / 4, mode="bicubic", antialias=True).clamp(0, 1)
show(
    "enlarge",
    face,
    small=F.interpolate(small, scale_factor=4),
    bicubic=F.interpolate(small, scale_factor=4, mode="bicubic"),
    learned=models.SuperResolve(4, regularizer="learned")(small),
)

# The cat turns in front of a table that slides.
turn, slide = 8 * torch.stack([-down, across]), torch.tensor([3.0, 1.0])[:, None, None]
first, second = (
    torch.where(disc, shifted(cat, turn), shifted(coffee, slide)),
    torch.where(disc, cat, coffee),
)
flows = torch.cat([torch.where(disc, turn, slide), models.OpticalFlow()(first, second)])
true, found = flow_to_image(flows)[:, None] / 255
save_figure(options.out / "flow.jpg", {"first frame": first, "true flow": true, "estimate": found})

cup = F.interpolate(photograph("coffee"), (size * 2 // 3, size), mode="area")
scribbles = torch.zeros(cup.shape[2:], dtype=torch.long)
for label, top, bottom, left, right in (
    *((1, 0.1, 0.9, 0.88, 0.89), (1, 0.02, 0.98, 0.03, 0.04), (1, 0.95, 0.97, 0.03, 0.95)),
    *((2, 0.5, 0.8, 0.2, 0.22), (2, 0.85, 0.87, 0.35, 0.55), (2, 0.55, 0.57, 0.4, 0.55)),
    *((3, 0.1, 0.12, 0.42, 0.55), (3, 0.15, 0.4, 0.47, 0.49), (3, 0.25, 0.27, 0.3, 0.65)),
):
    rows, columns = scribbles.shape
    scribbles[
        int(top * rows) : int(bottom * rows) + 1, int(left * columns) : int(right * columns) + 1
    ] = label
labels = models.Segment(20.0)(
    models.costs_from_scribbles(cup, scribbles), models.edge_weights(cup, 4.0)
)
marked = torch.where(scribbles > 0, F.one_hot(scribbles).permute(2, 0, 1)[1:], cup)
save_figure(options.out / "segment.jpg", {"scribbles": marked, "labels": 0.6 * cup + 0.4 * labels})

# The cat floats in front of a slanted table.
slant = 5 + 3 * down
left = torch.where(disc, cat.roll(12, -1), shifted(coffee, torch.stack([-slant, 0 * slant])))
right = torch.where(disc.roll(-12, -1), cat, coffee)
disparity = models.Stereo(15)(left, right)[0, 0]
panels = {"left": left, "true disparity": torch.where(disc[0, 0], 12, slant), "estimate": disparity}
save_figure(options.out / "stereo.jpg", panels)
