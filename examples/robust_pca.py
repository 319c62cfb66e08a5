"""Low rank plus sparse: min ‖L‖* + weight·‖M − L‖₁. K is the identity, so Douglas-Rachford applies too."""

import torch

import torchpdhg as pdhg
from torchpdhg.functions import L1, Nuclear


def low_rank_part(M, weight, **options):
    return pdhg.solve(Nuclear(), L1(weight).translated(M), None, M[None], **options)


if __name__ == "__main__":
    torch.manual_seed(0)
    low_rank = torch.randn(40, 2) @ torch.randn(2, 40)
    solution = low_rank_part(low_rank + 10 * (torch.rand(40, 40) < 0.05), 40**-0.5)
    print(solution, f"\nlargest error {(solution.x[0] - low_rank).abs().max():.3f}")
