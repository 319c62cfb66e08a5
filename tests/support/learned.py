"""The last round of the learned regularizer as dense matrices."""

import numpy as np
import torch
from torch.nn import functional

import torchpdhg as pdhg
from torchpdhg.core.layout import OPPONENT_COLOURS


def last_round(solution, shape):
    """The matrix whose squared norm the last round penalised, from the model's filters and the solution's maps."""
    filters = pdhg.load("learned").filter_bank().detach().double()[:, None]

    def weighted(x):
        planes = torch.einsum("pc,chw->phw", torch.tensor(OPPONENT_COLOURS).double(), x[0]) if shape[1] == 3 else x[0]
        responses = functional.conv2d(functional.pad(planes[:, None], [2] * 4, mode="replicate"), filters)
        return solution.auxiliary[0].double().sqrt() * responses

    return dense(weighted, shape)


def dense(call, shape):
    return torch.stack([call(unit.view(shape)).flatten() for unit in torch.eye(np.prod(shape)).double()], 1).numpy()
