"""Muon (Jordan, 2024) for stacks of convolutions. torch's takes single matrices, in bfloat16."""

import itertools

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Each `(outputs, inputs, h, w)` kernel moves by its momentum, made orthogonal."""

    def __init__(self, stacks, lr: float, decay: float, momentum: float = 0.9) -> None:
        super().__init__(stacks, {"lr": lr, "decay": decay, "momentum": momentum})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            # Stacks of one shape go together, which saves a GPU its launches.
            for _, alike in itertools.groupby(group["params"], Tensor.size):
                stacks, aims = list(alike), []
                for stack in stacks:
                    average = self.state[stack].setdefault("average", torch.zeros_like(stack))
                    average.lerp_(stack.grad, 1 - group["momentum"])
                    aims.append(stack.grad.lerp(average, group["momentum"]).flatten(-3))
                for stack, move in zip(stacks, orthogonal(torch.stack(aims)), strict=True):
                    stack.mul_(1 - group["lr"] * group["decay"])
                    stack.sub_(move.view_as(stack), alpha=group["lr"])


def orthogonal(x: Tensor) -> Tensor:
    """Five Newton-Schulz steps on the Gram matrix bring the singular values near one."""
    x = x / (x.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    gram, product = x @ x.mT, (identity := torch.eye(x.shape[-2], device=x.device))
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
        gram, product = factor @ gram @ factor, factor @ product
    return product @ x
