"""Examples of many inverse problems at once, on which a prior for any operator is trained."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.scalars import require_choice
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.operators import Convolution, Downsample, Identity, LinearOperator, Mask, Radon, Sense
from torchpdhg.problems.learned_regularizer import LearnedRegularizer
from torchpdhg.training.data import Draw, Example, Random
from torchpdhg.training.image_data import ImageData

# How often each problem is drawn. The shipped regularizer was trained with these.
SHARES = {"denoise": 0.48, "motion": 0.12, "defocus": 0.04, "enlarge": 0.11, "inpaint": 0.11, "mri": 0.08, "ct": 0.06}
# Every factor of enlarging divides this.
MULTIPLE = 12
# The error of a good answer to an ill-posed problem with no noise, by which its loss is weighted.
USUAL_ERROR = 0.05


def _draw_motion(generator: Random, side: int) -> LinearOperator:
    """Draw a blur by camera shake, along a path whose velocity drifts at random."""
    velocity = generator.normal(size=2) + 0.15 * generator.normal(size=(200, 2)).cumsum(0)
    path, reach = velocity.cumsum(0), int(generator.integers(3, max(min(side // 5, 12), 4)))
    path = path - path.mean(0)
    offsets = path[:, :, None] * (reach - 1) / np.abs(path).max() - np.arange(-reach, reach + 1)
    rows, columns = np.exp(-0.5 * (offsets / generator.uniform(0.4, 0.7)) ** 2).transpose(1, 0, 2)
    return _make_blur(rows.T @ columns)


def _draw_defocus(generator: Random, side: int, widest: float = 2.5) -> LinearOperator:
    """Draw a blur by a Gaussian, or by a disc with a soft edge."""
    offsets, radius = np.arange(-7, 8), generator.uniform(0.5, widest)
    distance = np.hypot(offsets[:, None] * generator.uniform(0.8, 1.25), offsets)
    gaussian = generator.toss(0.7)
    return _make_blur(np.exp(-0.5 * (distance / radius) ** 2) if gaussian else (2 * radius + 0.5 - distance).clip(0, 1))


def _make_blur(kernel: Any) -> LinearOperator:
    return Convolution(torch.from_numpy(kernel / kernel.sum()).float())


def _draw_downsampling(generator: Random, side: int) -> LinearOperator:
    factor = int(generator.choice([2, 2, 2, 2, 3, 4]))
    if generator.toss():
        return Downsample(factor)
    return Downsample(factor, average=False) @ _draw_defocus(generator, side, 0.7 * factor)


def _draw_holes(generator: Random, side: int) -> LinearOperator:
    """Draw a mask that loses single pixels, or small blocks of them."""
    block = int(generator.choice([1, 1, 1, 1, 2, 4]))
    known = generator.random((side // block,) * 2) < generator.uniform(0.15 if block == 1 else 0.6, 0.9)
    return Mask(torch.from_numpy(known.repeat(block, 0).repeat(block, 1)))


def _draw_mri(generator: Random, side: int) -> LinearOperator:
    kind, seed = str(generator.choice(["equispaced", "variable_density"])), generator.draw_seed()
    mask = sampling_mask((side, side), int(generator.integers(2, 7)), centre=side // 10, kind=kind, seed=seed)
    maps = simulate_coils((side, side), int(generator.integers(4, 9)), seed=seed)
    return Sense(maps, mask)


def _draw_ct(generator: Random, side: int) -> LinearOperator:
    """Draw a sparse-view projector, scaled so that AᴴA has a mean eigenvalue near 1."""
    views = int(generator.integers(side // 8, side // 2))
    return Radon((torch.arange(views) + generator.random()) * np.pi / views, side) * views**-0.5


OPERATORS = {
    "denoise": lambda generator, side: Identity(),
    "motion": _draw_motion,
    "defocus": _draw_defocus,
    "enlarge": _draw_downsampling,
    "inpaint": _draw_holes,
    "mri": _draw_mri,
    "ct": _draw_ct,
}


class InverseData(ImageData):
    """A data module for a `LearnedRegularizer`: images under a random operator, as `(y, operator, noise)`.

    The examples of one batch share their operator.

    Args:
        patch_size: Side of the training crops, a multiple of 12. Validation takes the largest such square.
        tasks: How often each is drawn, of `denoise`, `motion`, `defocus`, `enlarge`, `inpaint`, `mri` and `ct`.
        noise: Lowest and highest noise level, out of 255. It is drawn evenly for denoising, and otherwise evenly in its
            logarithm, up to half of the highest.
    """

    _models, _takes_any_network = (LearnedRegularizer,), False

    def __init__(
        self,
        patch_size: int = 60,
        tasks: dict[str, float] | None = None,
        noise: tuple[float, float] = (1, 55),
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        require_choice(self.ndim, (2,), "ndim of InverseData")
        self.tasks, self.noise = SHARES if tasks is None else tasks, noise
        for name in self.tasks:
            require_choice(name, list(OPERATORS), "each key of tasks")
        if min(self.tasks.values(), default=0) < 0 or not sum(self.tasks.values()) > 0:
            raise ValueError(f"tasks must hold shares that are not negative and not all zero, not {self.tasks}")
        if patch_size % MULTIPLE or patch_size < 2 * MULTIPLE:
            raise ValueError(f"patch_size must be a multiple of {MULTIPLE}, and 24 or more, not {patch_size}")
        if not 0 < noise[0] <= noise[1]:
            raise ValueError(f"noise must be a positive lowest and highest level, not {noise}")

    def _make_example(self, draw: Draw) -> Example:
        image = self._read_clean(draw)
        side = min(image.shape[1:]) // MULTIPLE * MULTIPLE
        return draw.build_example((torch.tensor(draw.generator.draw_seed(62)),), image[:, :side, :side], 1.0)

    def on_after_batch_transfer(self, batch: Example, dataloader_idx: int) -> Example:
        """Draw an operator from the examples' seeds, and measure the whole batch on the model's device."""
        generator, x = Random(batch["inputs"][0].tolist()), batch["target"]
        shares = np.array(list(self.tasks.values()))
        task = str(generator.choice(list(self.tasks), p=shares / shares.sum()))
        A, (low, high) = OPERATORS[task](generator, x.shape[-1]).to(x.device), self.noise
        if task == "denoise":
            levels = generator.uniform(low, high, len(x))
        else:
            levels = generator.draw_log_uniform((low, max(high / 2, low)), len(x))
        if task == "mri":
            x = _add_phase(x.flatten(0, 1)[: len(x), None], generator)
        with torch.no_grad():
            clean, noise = A(x), torch.from_numpy(levels / 255).float().to(x.device)
        y = tree.add_scaled(clean, noise, generator.draw_noise(clean).to(x.device))
        weight = 100 / (noise**2 + (task != "denoise") * USUAL_ERROR**2).sqrt().clamp_min(0.02)
        return batch | {"inputs": (y, A, noise), "target": x, "weight": weight}


def _add_phase(x: Tensor, generator: Random) -> Tensor:
    """Multiply each image of a batch by a smooth random phase."""
    knots = torch.from_numpy(generator.normal(size=(len(x), 1, 4, 4)) * generator.uniform(0, 1.5, (len(x), 1, 1, 1)))
    return x * torch.exp(1j * functional.interpolate(knots.to(x), x.shape[-2:], mode="bicubic"))
