"""Wrappers of torch's FFTs that accept expanded (zero-stride) inputs and gradients on every release of torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Transform = Callable[..., Tensor]


def _guard_strides(transform: Transform) -> Transform:
    """Wrap an FFT so that older torch releases never pass MKL a zero-stride tensor, such as the gradient of a sum."""

    def run(x: Tensor, *arguments: Any, **options: Any) -> Tensor:
        result = transform(x.contiguous() if 0 in x.stride() else x, *arguments, **options)
        # The product's backward pass makes a dense gradient.
        return result * 1 if result.requires_grad else result

    return transform if torch.__version__ >= "2.9" else run


fft, ifft, rfft, irfft = map(_guard_strides, (torch.fft.fft, torch.fft.ifft, torch.fft.rfft, torch.fft.irfft))
fftn, ifftn, rfftn, irfftn = map(_guard_strides, (torch.fft.fftn, torch.fft.ifftn, torch.fft.rfftn, torch.fft.irfftn))
