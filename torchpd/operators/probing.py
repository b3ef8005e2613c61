"""Recovers an operator's sparse matrix by applying it, for the conic solver."""

from __future__ import annotations

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpd.operators.base import Operator

# Entries this far below the largest are the rounding noise of an FFT.
_NOISE = 1e-13


def from_entries(
    values: Tensor, rows: Tensor, columns: Tensor, shape: tuple[int, int]
) -> sparse.csr_array:
    data, i, j = (
        t.detach().cpu().resolve_conj().flatten().numpy() for t in (values, rows, columns)
    )
    return sparse.csr_array((data.astype(np.result_type(data, np.float64)), (i, j)), shape=shape)


def probe_matrix(operator: Operator, x: Tensor) -> sparse.csr_array:
    """Probes at once all columns that lie too far apart to share a row.

    A response gives the entries. Each entry's column is the one probed within the row's reach.
    """
    forward, colours = operator.plan(x).forward, _colours(operator, x)
    count = colours.numel()
    values, rows, columns = [], [], []
    for colour in colours.unique():
        chosen = colours == colour
        response = forward(chosen.to(x.dtype).expand(x.shape))
        found = (response.abs() > _NOISE * response.abs().max()).flatten().nonzero()[:, 0]
        sample = found // response[0].numel()
        values.append(response.flatten()[found])
        rows.append(found)
        columns.append(sample * count + _source(operator, chosen, found, response.shape))
    shape = (response.numel(), x.numel())
    return from_entries(torch.cat(values), torch.cat(rows), torch.cat(columns), shape)


def _colours(operator: Operator, x: Tensor) -> Tensor:
    """One integer per input entry, equal where entries can be probed together."""
    reach, shape = operator.reach(), x.shape[1:]
    colours = torch.zeros(shape, dtype=torch.long, device=x.device)
    for axis, size in enumerate(shape, -len(shape)):
        index = torch.arange(size, device=x.device)
        if reach is not None and axis >= -reach.ndim:
            period = 2 * reach.radius + 1
            whole = size - size % period if reach.wraps else size
            index = torch.where(index < whole, index % period, period + index - whole)
        colours = colours * (int(index.max()) + 1) + index.reshape(-1, *(1,) * (-axis - 1))
    return colours


def _source(operator: Operator, chosen: Tensor, rows: Tensor, output: torch.Size) -> Tensor:
    """For each row, the position in the sample of the nearest probed entry."""
    reach, probed = operator.reach(), chosen.nonzero()
    position = torch.unravel_index(rows, output)
    column = torch.zeros_like(rows)
    for axis, size in enumerate(chosen.shape, -chosen.ndim):
        candidates = probed[:, axis].unique()
        index = candidates[0]
        if reach is not None and len(candidates) > 1:
            centres = reach.stride * torch.arange(output[axis], device=rows.device)
            distance = (centres[:, None] - candidates).abs()
            if reach.wraps:
                distance = torch.minimum(distance, size - distance)
            index = candidates[distance.argmin(1)][position[axis]]
        column = column * size + index
    return column
