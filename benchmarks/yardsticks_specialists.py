"""The rows of yardsticks.py whose yardstick is the best tool that we know for that one job."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import admm
import blurred
import cv2
import skimage.data
import torch
from common import Pair, Row, camera, noisy, with_gradient
from skimage import registration, restoration
from torch import Tensor

from torchpd import PrimalDualSolver, Variable, models
from torchpd.operators import Blur, Downsample
from torchpd.terms import TV, SquaredL2

u = Variable("u")


class Telling(models.Deconvolve):
    def current_weight(self, automatic):
        self.found = super().current_weight(automatic)
        return self.found


def deconvolution(data: Path | None, image: str, kinds: tuple[str, ...], size: int) -> list[Pair]:
    """ADMM is told our weight, its best penalty, and the count that comes within 0.05 dB of us.

    Where it has not got there after 100 iterations, those count.
    """
    scene, model, pairs = blurred.photograph(image)[..., :size, -size:], Telling(), []
    kernels = [taps for name, taps in blurred.kernels(data).items() if name.startswith(kinds)]
    for taps, sigma in itertools.product(kernels, (0.005, 0.01, 0.03)):
        f, kernel, truth = blurred.shot(scene, taps, sigma)
        goal = blurred.psnr(model(f, kernel), truth) - 0.05

        def is_good(x: Tensor, truth: Tensor = truth, goal: float = goal) -> bool:
            return blurred.psnr(x, truth) >= goal

        theirs = admm.tuned(f, kernel, float(model.found), is_good)[0]
        pairs.append(Pair(partial(model, f, kernel), theirs))
    return pairs


def denoising(size: int) -> Pair:
    f = noisy(camera(size))
    theirs = partial(restoration.denoise_tv_chambolle, f[0, 0].numpy(), 0.08)
    return Pair(partial(models.Denoise(), f), theirs)


def inpainting(size: int) -> Pair:
    f, known = camera(size), noisy(torch.zeros(size, size)) > 0
    theirs = partial(restoration.inpaint_biharmonic, f[0, 0].numpy(), ~known.numpy())
    return Pair(partial(models.Inpaint(), f, known), theirs)


def flow(size: int) -> Pair:
    frames = camera(size)[0, 0], camera(size)[0, 0].roll(-2, -1)
    theirs = partial(registration.optical_flow_tvl1, *(x.numpy() for x in frames))
    return Pair(partial(models.OpticalFlow(), *frames), theirs)


def stereo(width: int) -> Pair:
    """With the settings of quality.py, where SGBM has half as many errors again."""
    pair = skimage.data.stereo_motorcycle()[:2]
    size, labels = (width, width * 500 // 741), 16 * round(4 * width / 741)
    pair = [cv2.resize(x, size, interpolation=cv2.INTER_AREA) for x in pair]
    sgbm = cv2.StereoSGBM_create(0, labels, 3, 216, 864, mode=cv2.STEREO_SGBM_MODE_HH)
    return Pair(partial(models.Stereo(labels - 1), *pair), partial(sgbm.compute, *pair))


def signal(weight: float, length: int) -> Pair:
    import prox_tv

    f = noisy(torch.randn(1, 1, length // 512).repeat_interleave(512, 2), 0.3)
    return Pair(
        lambda: PrimalDualSolver()(SquaredL2(u - f) + TV(u, weight, ndim=1), f),
        partial(prox_tv.tv1_1d, f.flatten().double().numpy(), weight),
    )


def usrnet(size: int) -> Pair:
    """Eight colour images, each with a kernel of 25×25, and gradients in `z` and the penalty."""
    z, kernels = torch.rand(8, 3, size, size, requires_grad=True), torch.rand(8, 1, 25, 25) / 312
    f, penalty = torch.rand(8, 3, size // 2, size // 2), torch.full((8,), 0.01, requires_grad=True)

    def ours() -> Tensor:
        data = SquaredL2(Downsample(2, "stride") @ Blur(kernels, "circular") @ u - f)
        return PrimalDualSolver()(data + SquaredL2(u - z, penalty), z)

    def folded(x: Tensor) -> Tensor:
        return x.unflatten(3, (2, -1)).unflatten(2, (2, -1)).mean((2, 4))

    def theirs() -> Tensor:
        placed = torch.nn.functional.pad(kernels, (0, size - 25) * 2).roll((-12, -12), (2, 3))
        k, alpha = torch.fft.fft2(placed), penalty.view(-1, 1, 1, 1)
        pull = k.conj() * torch.fft.fft2(f).repeat(1, 1, 2, 2) + torch.fft.fft2(alpha * z)
        coarse = folded(k * pull) / (folded(k.abs().square()) + alpha)
        return torch.fft.ifft2((pull - k.conj() * coarse.repeat(1, 1, 2, 2)) / alpha).real

    torch.testing.assert_close(ours(), theirs(), atol=1e-3, rtol=0)
    return Pair(with_gradient(ours), with_gradient(theirs))


def rows(data: Path | None) -> Iterator[Row]:
    by_admm = "ADMM that is told its weight and count"
    for name, image, kinds in (
        ("grey, shakes", "camera", ("shake",)),
        ("grey, Gaussians", "camera", ("Gaussian",)),
        ("grey, defocus", "camera", ("defocus",)),
        ("colour, shakes and Gaussians", "astronaut", ("shake, 19", "Gaussian, 1.5")),
    ):
        yield Row(f"`Deconvolve`, {name}", by_admm, partial(deconvolution, data, image, kinds))
    yield Row("`Denoise`", "scikit-image's TV", denoising)
    yield Row("`Inpaint`, half known", "scikit-image's biharmonic", inpainting)
    yield Row("`OpticalFlow`", "scikit-image's TV-L1", flow)
    yield Row("`Stereo`", "OpenCV's SGBM", stereo, (370, 741))
    for weight in (0.3, 300):
        yield Row(
            f"TV of a signal, weight {weight}", "prox_tv", partial(signal, weight), (2**14, 2**18)
        )
    yield Row("USRNet's data step, with its gradient", "its closed form", usrnet, (48, 192))
