"""Examples measured by a linear operator: your own, the projector of CT, or one drawn at random for each batch."""

import copy
import math
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import require_finite, widen
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.estimation import Measured, estimate_level
from torchpdhg.model_files import load
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.nn import LearnedRegularizer, Reconstructor
from torchpdhg.operators import Convolution, Custom, Downsample, Identity, LinearOperator, Mask, Radon, Sense
from torchpdhg.operators.custom import as_operator, find_leaves, join_measurements
from torchpdhg.operators.fourier import crop_or_pad
from torchpdhg.operators.simplify import prepare_operator
from torchpdhg.problems.plug_and_play import is_denoiser
from torchpdhg.training.data import Draw, Example, Examples, Random
from torchpdhg.training.image_data import ImageData
from torchpdhg.training.learned_operators import make_parameters, require_registered, require_used
from torchpdhg.training.mri_simulation import draw_ellipse_phantom
from torchpdhg.training.pages import Page, Units
from torchpdhg.training.self_supervision import METHODS, draw_held_out, hide_measurements, read_measurements, recorrupt

# The data set's range is read from so many of its files, and its noise from so many measurements.
SAMPLED_FILES, SAMPLED_NOISE = 64, 8
# A teacher's answer is this share of the target, from the least noise that the shipped denoisers were made for.
TEACHER_SHARE, LEAST_TAUGHT = 0.8, 5 / 255
# How often each problem is drawn. The shipped regularizer was trained with these.
SHARES = {"denoise": 0.38, "motion": 0.32, "defocus": 0.03, "enlarge": 0.09, "inpaint": 0.08, "mri": 0.06, "ct": 0.04}
# Every factor of enlarging divides this.
MULTIPLE = 12
# The error of a good answer to an ill-posed problem with no noise, by which its loss is weighted.
USUAL_ERROR = 0.05


class OperatorData(ImageData):
    """A data module that measures images with a user-supplied linear operator, and yields the inputs `(y, operator)`.

    All the files share one scale, `units`, since a model sees the measurements in their own. The operator's
    parameters train with the model, which keeps it as `model.learned_operator`.

    Args:
        operator: Anything that `solve` takes for K, on images of shape (B, channels, patch_size, patch_size), or as
            `ndim` and `patch_depth` say.
        patch_size: Side of the images. Validation and testing take the middle of each file.
        noise: Level of the simulated Gaussian noise, as a share of the measurements' root mean square.
        complex_valued: Whether the images are complex, as they must be where `operator.H` gives complex ones.
        noisy: There are no clean images, and each file holds measurements, or a stack of them. The scores then only
            rank models. Without files, the built-in images are measured and then forgotten.
        method: How `noisy` data train. `r2r` is Recorrupted-to-Recorrupted, which splits Gaussian noise in two (Pang
            et al. 2021). `ssdu` also hides some of the measurements, to be predicted from the others (Yaman et al.
            2020), and so alone learns about what the operator does not see. `noise2noise` predicts a second
            measurement (Lehtinen et al. 2018).
        sigma: For `ssdu` and `r2r`, the level of the files' noise; by default it is estimated.
        target_dir: For `noise2noise`, the second measurements, under the same names.
        learn: The names of the operator's tensors or numbers to make parameters of, such as `kernel`, `centre`, or
            `inner.maps` for one in a product. A config has no other way to say so.
    """

    # A learned regularizer takes an operator, as a Reconstructor does.
    _models = (Reconstructor, LearnedRegularizer)
    _not_for_workers = ("trainer", "operator", "_module", "_trained", "_first")

    def __init__(
        self,
        operator: torch.nn.Module | Any,
        patch_size: int = 48,
        noise: float = 0.01,
        complex_valued: bool = False,
        noisy: bool = False,
        method: Literal["ssdu", "r2r", "noise2noise"] = "ssdu",
        sigma: float | None = None,
        target_dir: str | None = None,
        learn: list[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        require_choice(method, METHODS, "method")
        self.noise, self.dtype = noise, torch.complex64 if complex_valued else torch.float32
        self.noisy, self.method, self.sigma, self.target_dir = noisy, method, sigma, target_dir
        self._measured = noisy and bool(self.list_folders())
        if not noisy and method != "ssdu":
            raise ValueError(f"method={method!r} is for data with no clean images; pass noisy=True")
        if (target_dir is not None) != (self._measured and method == "noise2noise"):
            raise ValueError(
                "target_dir must be given for files with noisy=True and method='noise2noise', and only then"
            )
        if sigma is not None and not self._measured:
            raise ValueError("sigma is the noise level of files with noisy=True; that of simulated data is noise")
        like = torch.zeros(1, self.channels, *self._patch_shape, dtype=self.dtype)
        A = as_operator(operator, like, "operator")
        self._module = operator if isinstance(operator, torch.nn.Module) else A
        make_parameters(self._module, learn or ())
        with torch.enable_grad():
            y = A(like)
            if isinstance(y, tuple):
                A, y = join_measurements(A, y)
        if not isinstance(y, Tensor):
            raise ValueError("operator must give one tensor, or be a Stack of operators that each give one")
        self._like, self.operator = y[0].detach(), A
        self._trained = list(find_leaves([y]))
        # The files' noise is estimated with the operator as it starts, so that a resumed run finds the same level.
        self._first = copy.deepcopy(A).requires_grad_(False) if self._measured and self._trained else None
        require_used(self._module, learn or (), self._trained)
        # A frozen parameter may yet be thawed, or loaded.
        if not (y.requires_grad or list(self._module.parameters())) and A.data_preconditioner(y) is None:
            # The norm is found once, and not at every step.
            self.operator = Custom(A, A.H, norm=float(A.norm(like).max()), normal=A.normal, check=False)

    def get_operator(self) -> torch.nn.Module:
        return self._module

    def require_suited(self, model: torch.nn.Module) -> None:
        super().require_suited(model)
        require_registered(self._trained, self._module, model)

    @cached_property
    def units(self) -> Units:
        """The black and white pixel values, shared by all image files, that normalisation maps to 0 and 1.

        The model's images and measurements are on this scale.
        """
        folders = self.list_folders("train_dir") or self.list_folders()
        files = [path for folder in folders for path in self._list_files(*folder)]
        sampled = map(super()._find_units, files[:: len(files) // SAMPLED_FILES + 1])
        blacks, whites = zip(*(list(sampled) or [Units(0.0, 1.0)]), strict=True)
        return Units(min(blacks), max(whites))

    def _find_units(self, path: Path) -> Units:
        # A stated range is in each file's own units, and the built-in photographs have theirs.
        built_in = self.train_dir is None and self.ndim < 3 and path in self._list_built_in_files()
        return super()._find_units(path) if built_in or self.data_range is not None else self.units

    def _list_sources(self, files: list[Path], training: bool) -> list[Page]:
        if not self._measured:
            return super()._list_sources(files, training)
        if self.train_dir is None and files[0] in self._list_built_in_files():
            raise ValueError("the built-in photographs are not your measurements; set train_dir or val_dir")
        counts = (len(read_measurements(path, self._like.shape)) for path in files)
        return [Page(path, (), number) for path, count in zip(files, counts, strict=True) for number in range(count)]

    def examples(self, split: str) -> Examples:
        if self._measured and self.sigma is None and self.method != "noise2noise":
            pages = [page for group in self._list_groups("train" if self.train_dir else split) for page in group]
            sampled = pages[:: len(pages) // SAMPLED_NOISE + 1]
            y = torch.stack([self._read_measured(page.path, page.number) for page in sampled])
            like = torch.zeros(len(y), self.channels, *self._patch_shape, dtype=self.dtype)
            measured = Measured(prepare_operator((self._first or self.operator).cpu(), like), y, like, self.ndim)
            self.sigma = float(estimate_level(measured).median())
        return super().examples(split)

    def _make_example(self, draw: Draw) -> Example:
        """Make a training example that holds only a target and a noise seed; the inputs are simulated later from these.

        The target is a clean image, or a stack of one or two files' measurements.
        """
        page = draw.source
        if self._measured:
            paths = [page.path, *([self._partners[page.path]] if self._partners else [])]
            target = torch.stack([self._read_measured(path, page.number) for path in paths])
        else:
            target = crop_or_pad(self._read_clean(draw), self._patch_shape).to(self.dtype)
        seed = torch.tensor(draw.generator.draw_seed(62))
        return draw.build_example((seed, torch.tensor(draw.split == "predict")), target)

    def _read_measured(self, path: Path, number: int) -> Tensor:
        values = read_measurements(path, self._like.shape)[number]
        if values.dtype.kind == "c" and not self._like.is_complex():
            raise ValueError(f"{path} is complex, but the operator's measurements are real")
        y = torch.from_numpy(np.array(values, self._like.numpy().dtype))
        require_finite(y, str(path))
        return y

    def on_after_batch_transfer(self, batch: Example, dataloader_idx: int) -> Example:
        """Build the model's inputs on its device, applying the operator and seeded noise to any clean targets."""
        (seeds, predicting), given = batch["inputs"], widen(batch["target"])
        A, generators = self.operator.to(given.device), [Random(seed) for seed in seeds.tolist()]

        def draw_noise() -> Tensor:
            return torch.stack([generator.draw_noise(self._like) for generator in generators]).to(given.device)

        if self._measured:
            y, second, level = given[:, 0], given[:, -1], self.sigma
        else:
            exact = A(given)
            level = self.noise * tree.root(tree.dot(exact, exact)) / exact[0].numel() ** 0.5
            y, second = (tree.add_scaled(exact, level, draw_noise()) for _ in range(2))
        if not self.noisy or predicting.any():
            return batch | {"inputs": (y, A)}
        weight, seen = 250 / y.abs().square().mean().clamp_min(1e-30), A
        noisier, second = (y, second) if self.method == "noise2noise" else recorrupt(y, level, draw_noise())
        if self.method == "ssdu":
            # The kept measurements count too, or a network could put anything there (Millard and Chiew 2024).
            held_out = draw_held_out(A, y, self.ndim, generators[0])
            noisier, second = noisier * ~held_out, torch.where(held_out, y, second)
            seen = hide_measurements(A, held_out)
        return batch | {"inputs": (noisier, seen), "target": second, "weight": weight, "operator": A}


class CTData(OperatorData):
    """A data module of CT slices seen from a few angles over half a turn, as `(sinogram, Radon)`.

    Without files the slices are random ellipses.

    Args:
        views: The number of angles.
        patch_size: Side of the slices.
        noise: Level of the Gaussian noise, as a share of the sinogram's root mean square.
        **options: As in `OperatorData`. With `noisy`, the files are (views, detectors) sinograms, or stacks of them.
            With `learn=["angles"]`, the angles train.
    """

    def __init__(self, views: int = 16, patch_size: int = 64, noise: float = 0.01, **options: Any) -> None:
        require_count(views, "views")
        super().__init__(Radon(torch.arange(views) * math.pi / views, patch_size), patch_size, noise, **options)
        require_choice(self.ndim, (2,), "ndim of CTData")

    def _read_clean(self, draw: Draw) -> torch.Tensor:
        if draw.source.path in self._list_built_in_files():
            return draw_ellipse_phantom(self.patch_size, draw.generator)[None]
        return super()._read_clean(draw)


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
    """Draw a random inpainting mask that drops single pixels or small blocks."""
    block = int(generator.choice([1, 1, 1, 1, 2, 4]))
    known = generator.random((side // block,) * 2) < generator.uniform(0.15 if block == 1 else 0.6, 0.9)
    return Mask(torch.from_numpy(known.repeat(block, 0).repeat(block, 1)))


def _draw_mri(generator: Random, side: int) -> LinearOperator:
    kind, seed = str(generator.choice(["grappa", "variable_density"])), generator.draw_seed()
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
        teacher: The name or file of a `Denoiser`. Its answer is then most of the target of each denoising step. Unlike
            the clean image it holds nothing that the noise has hidden, so the gradients are less noisy.
    """

    _models = (LearnedRegularizer,)
    _takes_any_network = False

    def __init__(
        self,
        patch_size: int = 60,
        tasks: dict[str, float] | None = None,
        noise: tuple[float, float] = (1, 55),
        teacher: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        require_choice(self.ndim, (2,), "ndim of InverseData")
        self.tasks, self.noise = SHARES if tasks is None else tasks, noise
        self._teacher = None if teacher is None else load(teacher)
        if self._teacher is not None and not is_denoiser(self._teacher):
            raise ValueError(f"teacher must be a Denoiser, such as denoise-lpd, not a {type(self._teacher).__name__}")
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
        inputs = torch.tensor(draw.generator.draw_seed(62)), torch.tensor(draw.split == "train")
        return draw.build_example(inputs, image[:, :side, :side], 1.0)

    def on_after_batch_transfer(self, batch: Example, dataloader_idx: int) -> Example:
        """Apply a randomly drawn forward operator and noise to a batch of clean images, to build the model's inputs."""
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
        if task == "denoise" and self._teacher is not None and batch["inputs"][1].all():
            share = TEACHER_SHARE * (noise >= LEAST_TAUGHT)
            x = x.lerp(_denoise_turned(self._teacher, y, noise, generator), tree.spread(share, x))
        return batch | {"inputs": (y, A, noise), "target": x, "weight": weight}


@torch.no_grad()
def _denoise_turned(denoiser: torch.nn.Module, y: Tensor, noise: Tensor, generator: Random) -> Tensor:
    """Denoise images in one of their eight orientations at random, so that the mean answer is the ensemble's."""
    turns, axes = int(generator.integers(4)), [-1] * generator.toss()
    return denoiser.to(y.device)(y.flip(axes).rot90(turns, (-2, -1)), noise).rot90(-turns, (-2, -1)).flip(axes)


def _add_phase(x: Tensor, generator: Random) -> Tensor:
    """Multiply each image of a batch by a smooth random phase."""
    knots = torch.from_numpy(generator.normal(size=(len(x), 1, 4, 4)) * generator.uniform(0, 1.5, (len(x), 1, 1, 1)))
    return x * torch.exp(1j * functional.interpolate(knots.to(x), x.shape[-2:], mode="bicubic"))
