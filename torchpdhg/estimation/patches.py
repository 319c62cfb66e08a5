"""Reading the level of a picture's noise, and its growth with brightness, from the flattest of its small patches."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.operators.fourier import make_cosine_basis

# The side of a patch, the most patches to look at, and the fewest to read a level from.
SIDE, MOST_PATCHES, LEAST_PATCHES = 8, 10_000, 200
# Patches that overlap by more than half add little, unless there are fewer than this many.
ENOUGH_PATCHES = 5000
# The share of the patches that count as flat, and the say of the middle frequencies in their choice.
FLAT_SHARE, MIDDLE_WEIGHT = 0.03, 4.0
# The correction for texture in the highest frequencies, which was chosen on training photographs with white noise.
FLAT_RATIO, TEXTURE_POWER, MOST_TEXTURE = 1.1, 1.5, 4.0
# Patches hold white noise and little else if their coarse and middle power are within these multiples of the finest.
WHITE_COARSE, WHITE_MIDDLE = 2.5, 1.4
# Beyond this `Reading.slope`, a level may be that of texture. It is then bounded by the patches with the least power at
# the finest frequencies: this share of them has less than 0.31 of the variance of noise, and this leaves a margin.
TEXTURE_SLOPE, QUIETEST_SHARE, QUIETEST_POWER = 2.0, 0.02, 0.25
# A patch with more of its pixels at black or white is left out.
MOST_CLIPPED = 0.75
# A patch was drawn if this share of its 2×2 cells is even, though its fine detail exceeds this share of the range.
EVEN_CELLS, BUSY = 0.25, 0.01
# A level above this share of the range is that of strokes, if the flattest cells show less than this share of its
# variance. A tenth of the cells of unit noise have less than this power.
STRONG, STROKES, CELL_DECILE = 0.02, 0.4, 0.584
# Flat patches hold ink if their `Reading.slope`, their skewness and their contrast over the range exceed these.
# Less contrast, as between lines of print, takes a skewness that no clipped noise has.
INK_SLOPE, INK_SKEWNESS, INK_CONTRAST, SPARSE_SKEWNESS = 1.4, 0.35, 0.06, 4.0
# Among 20 to 64 values of unit noise, the largest exceeds that of this rank by about so much.
TAIL_RANK, TAIL_GAP = 6, 1.15
# Where this share of a page is clipped, smoothing fades the ink more than it cleans the paper. This share of the level
# was then best, on print of 7 to 30 pixels with white noise or saved as JPEG.
CLIPPED_PAPER, CLIPPED_SHARE = 0.15, 0.42
# Fewer patches than this, or than this share, are no region of their own.
LEAST_REGION, LEAST_REGION_SHARE = 30, 0.05
# Patches lie apart from the rest if the power leaps by this factor within this share of them all.
GAP, GAP_SHARE = 16.0, 0.02
# The bands of brightness, the share of each that counts as flat, and the fewest patches to read one from.
BANDS, BAND_SHARE, LEAST_IN_BAND = 8, 0.3, 12
# Noise grows with brightness if its variance rises so many times along a line, and strays from it by this share.
LEAST_GROWTH, MOST_STRAY = 2.0, 0.25
# Noise whose variance rises so many times grows with brightness even if no line fits, as speckle does.
STEEP_GROWTH = 16.0
# The line may reach zero this share of the range above the darkest pixel, by the error of its fit.
DARKEST = 0.02
# A picture with this share of its pixels at black may hold single photons.
SPARSE_SHARE = 0.25
# Clean photographs have grain of their own, up to about this share of their standard deviation.
GRAIN = 0.03
# With a mask, patches are so large that they hold this many known pixels, and this share of them counts as flat.
MASKED_PIXELS, MOST_MASKED_PATCHES, MASKED_SHARE = 32, 1500, 0.05


class Reading(NamedTuple):
    """What the patches of one picture say of its noise, if that is white. `Noise` explains the first three."""

    level: float
    gain: float = 0.0
    brightness: float = 0.0
    # The power of the flattest patches at coarse frequencies over that at the finest, which is near 1 for white noise.
    slope: float = 1.0
    # Grids over the planes, true where noise may be read. A second one also takes in the parts that lie apart as quiet.
    regions: tuple[Tensor, ...] = ()


class _Patches(NamedTuple):
    """The statistics of each patch: its mean, its power in three bands of frequency, and the share that is clipped."""

    mean: Tensor
    coarse: Tensor
    middle: Tensor
    finest: Tensor
    clipped: Tensor


@lru_cache(maxsize=64)
def _get_table(make: Callable[[int], Tensor], size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # A tensor that was made in inference mode could never join a graph later.
    with torch.inference_mode(False):
        return make(size).to(dtype).to(device)


def get_table(make: Callable[[int], Tensor], size: int, like: Tensor) -> Tensor:
    """Give the constant `make(size)` with the dtype and device of `like`, computing and uploading it only once."""
    return _get_table(make, size, like.dtype, like.device)


def _make_plane_waves(size: int) -> Tensor:
    return torch.kron(*[make_cosine_basis(size)] * 2).T


def _make_bands(size: int) -> Tensor:
    """Make the matrix that takes a patch's powers to the means of its three bands, and to the detail that ranks it."""
    orders = (torch.arange(size)[:, None] + torch.arange(size)).flatten()
    limits = (3, 8), (8, 11), (11, 15), (1, 8)
    coarse, middle, finest, low = (((orders >= first) & (orders < end)).double() for first, end in limits)
    return torch.stack([*(band / band.sum() for band in (coarse, middle, finest)), low + MIDDLE_WEIGHT * middle], 1)


def choose_stride(count: int, most: int) -> int:
    """Choose the step between patches at which `count` pixels give about `most` of them."""
    return math.ceil(math.sqrt(count / most))


def _cut_patches(planes: Tensor, size: int, stride: int) -> Tensor:
    return planes.unfold(1, size, stride).unfold(2, size, stride).flatten(3)


@fall_back_to_cpu
def read_patches(planes: Tensor, known: Tensor | None = None, sharp: bool = False) -> Reading:
    """Read the noise of real (P, H, W) planes, leaving out their blank, clipped and drawn parts, and any not `known`.

    Patches are ranked by their low and middle cosine frequencies, and the noise is read from the highest ones of the
    flattest. The two sets are independent, so the choice does not bias the reading (Ponomarenko et al. 2007).
    With `sharp`, no blur has taken the finest texture away, so a level that may be that of texture is lowered.
    """
    count = planes.numel()
    stride = max(min(choose_stride(count, ENOUGH_PATCHES), SIDE // 2), choose_stride(count, MOST_PATCHES))
    whole = None if known is None else _cut_patches(known, SIDE, stride).all(-1)
    if whole is not None and whole.float().mean() < LEAST_REGION_SHARE:
        return Reading(math.nan)
    pixels = _cut_patches(planes, SIDE, stride)
    low, high = (float(each) for each in pixels.aminmax())
    if low == high:
        return Reading(0.0, 0.0, low)
    # At a scale of 1 and without their offsets, the squares of any image's values keep their precision.
    table, detail = _analyse_patches(pixels := (pixels - low) / (high - low))
    patches = _Patches(*table.unbind(-1))
    if whole is None and (photon := _find_photon(pixels, patches)):
        light = (high - low) * float(patches.mean.mean())
        return Reading(math.sqrt((gain := (high - low) * photon) * light), gain, low + light)
    blank, fine, reach = detail == 0, patches.middle + patches.finest, math.ceil(SIDE / stride)
    busy = (fine > 2 * BUSY**2) & (True if whole is None else whole)
    drawn = (_count_even_cells(pixels) >= EVEN_CELLS) & busy
    if patches.clipped.max() > 1 / SIDE**2:
        detail = detail / _compute_clipped_variance(patches.clipped.clamp_max(MOST_CLIPPED))
    inked = ~(blank | drawn) & (patches.clipped <= MOST_CLIPPED) & (True if whole is None else whole)
    regions = [inner if (inner := inked & ~_widen(blank, reach)).sum() >= LEAST_REGION else inked]
    if (loud := _leave_out_quiet(fine, regions[0], reach)) is not None:
        regions.insert(0, loud)
    spread, is_drawing = float(pixels[..., 0].std(correction=0)), bool(drawn.sum() > busy.sum() / 2)
    for count, region in enumerate(regions, 1):
        order = region.flatten().nonzero()[:, 0][detail[region].argsort()]
        reading, is_white = _read_region(table.flatten(0, 2)[order], GRAIN * spread, stride)
        if is_white and (not is_drawing or region.sum() >= LEAST_REGION_SHARE * (~blank).sum()):
            regions = regions[:count]
            break
    else:
        if is_drawing and reading.level > BUSY:
            return Reading(0.0, 0.0, low + (high - low) * reading.brightness)
    if reading.level > STRONG and reading.slope > 1:
        flattest = pixels.flatten(0, 2)[order[:LEAST_PATCHES]]
        if (level := _read_between_strokes(flattest, reading, float(patches.clipped[region].mean()))) < reading.level:
            reading, regions = Reading(level, 0.0, reading.brightness), []
    if sharp and reading.slope > TEXTURE_SLOPE and len(finest := patches.finest[region & (patches.clipped < 0.05)]):
        bound = math.sqrt(float(finest.quantile(QUIETEST_SHARE)) / QUIETEST_POWER)
        reading = reading._replace(level=min(reading.level, bound))
    level, gain, brightness = ((high - low) * value for value in reading[:3])
    return Reading(level, gain, low + brightness, reading.slope, tuple(regions))


def _analyse_patches(pixels: Tensor) -> tuple[Tensor, Tensor]:
    """Tabulate `_Patches` along a last axis for patches of values from 0 to 1, and give the detail that ranks them."""
    power = ((pixels - pixels[..., :1]) @ get_table(_make_plane_waves, SIDE, pixels)).square_()
    *powers, detail = (power @ get_table(_make_bands, SIDE, power)).unbind(-1)
    clipped = torch.maximum(1 - pixels.sign().mean(-1), pixels.floor().mean(-1))
    return torch.stack([pixels.mean(-1), *powers, clipped], -1).double(), detail


def _find_photon(pixels: Tensor, patches: _Patches) -> float:
    """Find the value of one photon in a picture of counts that is mostly black, or give 0 for any other picture.

    Such a picture looks clipped or drawn. But it is white, and its variance is its mean times its least step.
    """
    mean = _Patches(*torch.stack(patches).flatten(1).mean(1).tolist())
    if mean.clipped < SPARSE_SHARE or mean.middle > WHITE_MIDDLE * mean.finest:
        return 0.0
    step = float(torch.where(pixels > 0, pixels, 1.0).min())
    # Two values alone are a drawing of dots.
    return step if step < 1 and 1 / LEAST_GROWTH < mean.finest / (step * mean.mean) < LEAST_GROWTH else 0.0


def _count_even_cells(pixels: Tensor) -> Tensor:
    """Compute the share of each patch's 2×2 cells that have one value, which is rare under noise."""
    square = pixels.unflatten(-1, (SIDE, SIDE))
    if not (pixels[..., 0] == pixels[..., SIDE + 1]).any():
        return torch.zeros_like(pixels[..., 0])
    # Every second cell is enough to tell.
    corner = square[..., ::2, ::2]
    even = (corner == square[..., 1::2, 1::2]) & (corner == square[..., ::2, 1::2]) & (corner == square[..., 1::2, ::2])
    return even.sum((-2, -1)) / (SIDE // 2) ** 2


def _read_between_strokes(patches: Tensor, reading: Reading, clipped: float) -> float:
    """Lower a reading's level if even its flattest (N, SIDE²) patches hold strokes, as in small print.

    `clipped` is the share of the picture that is at black or white.
    """
    robust, usual = measure_cells(patches.unflatten(1, (SIDE, SIDE)))
    level = math.sqrt(robust) if robust < STROKES * reading.level**2 else reading.level
    centred = patches - patches.mean(1, keepdim=True)
    skewness = float(centred.pow(3).mean() / centred.square().mean() ** 1.5)
    least = INK_SKEWNESS if usual > INK_CONTRAST**2 else SPARSE_SKEWNESS
    if not (reading.slope > INK_SLOPE and abs(skewness) > least):
        return level
    if clipped > CLIPPED_PAPER:
        return CLIPPED_SHARE * level
    # Ink lies on one side of the paper's tone, so the other side holds noise alone.
    palest = (-math.copysign(1, skewness) * centred).topk(TAIL_RANK).values
    return min(level, float((palest[:, 0] - palest[:, -1]).mean()) / TAIL_GAP) if clipped < 0.01 else level


def measure_cells(patches: Tensor) -> tuple[float, float]:
    """Estimate the variance in the 2×2 cells of (…, n, n) patches from the flattest tenth of them, and from them all.

    The two agree for noise. In small print every patch holds strokes, and only the first is that of the noise.
    """
    half = patches.shape[-1] // 2
    cells = patches.reshape(-1, half, 2, half, 2).transpose(2, 3).reshape(-1, 4)
    power = (cells - cells.mean(1, keepdim=True)).square().sum(1)
    # Noise that is clipped or rounded has one value in this share of its pixels, and so leaves some cells even.
    tied = min(float((patches[..., :half, :half] == patches[..., half:, half:]).float().mean().sqrt()), 0.9)
    decile = float(power.kthvalue(math.ceil((0.1 + tied**4) * len(power))).values)
    return decile / CELL_DECILE / (1 - tied) ** 2.5, float(power.mean()) / 3


def _widen(marked: Tensor, reach: int) -> Tensor:
    return functional.max_pool2d(marked.float(), 2 * reach + 1, 1, reach) > 0 if marked.any() else marked


def _leave_out_quiet(power: Tensor, region: Tensor, reach: int) -> Tensor | None:
    """Take the patches out of a region whose power lies apart below the rest, as in a painted bar, or give None."""
    ordered = power[region][:: max(int(region.sum()) // 1000, 1)].sort().values
    step = math.ceil(GAP_SHARE * len(ordered))
    leaps = (ordered[step:] > GAP * ordered[: len(ordered) - step])[: int(0.9 * len(ordered))].nonzero()
    if not len(leaps):
        return None
    loud = region & ~_widen(region & (power <= ordered[leaps[-1, 0]]), reach)
    return loud if loud.sum() >= LEAST_REGION else None


def _compute_clipped_variance(share: Tensor) -> Tensor:
    """Compute the variance of max(z, t) for a standard normal z, where t is its quantile at probability `share`."""
    level = -torch.special.ndtri(share.clamp_min(1e-9))
    density = torch.exp(-0.5 * level**2) / math.sqrt(2 * math.pi)
    return (level**2 + 1) * (1 - share) + level * density - (level * (1 - share) + density) ** 2


def _is_white(mean: _Patches) -> bool:
    return bool(mean.coarse <= WHITE_COARSE * mean.finest and mean.middle <= WHITE_MIDDLE * mean.finest)


def _remove_texture(mean: _Patches) -> float:
    """Give the variance of the noise. Where power still falls with the frequency, some of the finest is texture too."""
    middle, finest = float(mean.middle), float(mean.finest)
    return finest / min(max(middle / (FLAT_RATIO * finest or 1), 1) ** TEXTURE_POWER, MOST_TEXTURE)


def _read_region(table: Tensor, grain: float, stride: int) -> tuple[Reading, bool]:
    """Read the noise from a table of `_Patches` with the flattest first, and say whether they hold little else."""
    if not len(table):
        return Reading(0.0), False
    patches, count = _Patches(*table.T), max(int(FLAT_SHARE * len(table)), LEAST_PATCHES)
    brightness = float(patches.mean.mean())
    # Clipping ties the two sets together, so the more there is, the less the choice may rest on the ranking.
    flat = table[: max(int(1.5 * float(patches.clipped[:count].mean()) * len(table)), count)]
    mean = _Patches(*(flat / _compute_clipped_variance(flat[:, -1:])).mean(0).tolist())
    slope = float(mean.coarse / (mean.finest or 1))
    sizes, variance = _average_bands(table), _remove_texture(mean)
    if (line := _fit_growth(sizes, grain, stride)) is not None:
        gain, floor = line
        return Reading(math.sqrt(floor + gain * brightness), gain, brightness, min(slope, 1.0)), True
    # Noise that varies with brightness in another way has the flattest patches where it is weakest.
    if (typical := _find_typical_variance(sizes)) > max(LEAST_GROWTH * variance, variance + grain**2):
        return Reading(math.sqrt(typical), 0.0, brightness, min(slope, 1.0)), True
    return Reading(math.sqrt(variance), 0.0, brightness, slope), _is_white(mean)


def _average_bands(table: Tensor) -> dict[_Patches, float]:
    """Average the flat patches of each band of brightness, from a table with the flattest first, and count them."""
    means = table[:, 0] - table[:, 0].min()
    # Narrow bands in the dark, where most of a picture of photons lies.
    places = (BANDS * (means / means.max().clamp_min(1e-30)).sqrt()).long().clamp_max(BANDS - 1)
    members = places == torch.arange(BANDS, device=table.device)[:, None]
    ranks = members.cumsum(1)
    chosen = (members & (ranks <= (BAND_SHARE * ranks[:, -1:]).clamp_min(LEAST_IN_BAND))).double()
    counts = chosen.sum(1, keepdim=True)
    rows = torch.cat([chosen @ table / counts.clamp_min(1), counts], 1).tolist()
    return {_Patches(*row): count for *row, count in rows if count >= LEAST_IN_BAND}


def _find_typical_variance(sizes: dict[_Patches, float]) -> float:
    """Find the variance that white noise reaches in the bands of half of the patches, or 0 if fewer hold any."""
    left = sum(sizes.values()) / 2
    for band in sorted(filter(_is_white, sizes), key=_remove_texture, reverse=True):
        if (left := left - sizes[band]) <= 0:
            # Bands that differ by no more than this noise were made by spikes, which are signal.
            span = max(own.mean for own in sizes) - min(own.mean for own in sizes)
            return variance if span**2 > 4 * (variance := _remove_texture(band)) else 0.0
    return 0.0


def _fit_growth(sizes: dict[_Patches, float], grain: float, stride: int) -> tuple[float, float] | None:
    """Fit the variance as gain·brightness + floor to the bands of a picture, or give None if it is even."""
    unsaturated = [band for band in sizes if band.finest > 0 and (band.clipped < 0.05 or band.mean < 0.5)]
    bands = [band for band in unsaturated if _is_white(band)]
    variances = [_remove_texture(band) for band in bands]
    if len(bands) < 2 or variances[-1] < max(LEAST_GROWTH * variances[0], variances[0] + grain**2):
        return None
    # Gaussian noise that is clipped at black also has less variance in the dark.
    unclipped = torch.tensor(variances) / _compute_clipped_variance(torch.tensor([band.clipped for band in bands]))
    design = torch.tensor([[band.mean / own, 1 / own] for band, own in zip(bands, variances, strict=True)]).double()
    line = torch.linalg.lstsq(design, torch.ones_like(design[:, :1])).solution[:, 0]
    (gain, floor), stray = line.tolist(), float((design @ line - 1).square().mean().sqrt())
    # The standard error of the logarithm of the growth. A patch has ten of the finest frequencies, and overlaps others.
    error = math.sqrt(2 / 10 * (1 / sizes[bands[0]] + 1 / sizes[bands[-1]])) * max(SIDE / stride, 1)
    # Two bands lie on a line in any case, so they must differ more.
    growing = unclipped[-1] > LEAST_GROWTH ** (1 + (len(bands) == 2)) * math.exp(error) * unclipped[:2].min()
    # The growth must also show where most patches are, and not only in a few bright ones, such as a beard's.
    roots = design.new_tensor([[sizes[band] ** 0.5] for band in bands])
    rise, base = torch.linalg.lstsq(roots * design, roots).solution[:, 0].tolist()
    growing = growing and rise * bands[-1].mean + base > LEAST_GROWTH * (rise * bands[0].mean + base)
    # A band with texture still bounds the noise from above.
    bounded = all(gain * band.mean + floor < 2 * band.finest for band in unsaturated)
    fits = growing and bounded and gain > 0 and stray < MOST_STRAY
    if fits and floor > -DARKEST * gain:
        return gain, floor
    steep = unclipped[-1] > STEEP_GROWTH * unclipped[:2].min()
    if not (fits or steep) or _find_typical_variance(sizes) <= grain**2:
        return None
    # A line through black, since the best one would give the darkest pixels less than no noise.
    power = sum(sizes[band] * own for band, own in zip(bands, variances, strict=True))
    return power / sum(sizes[band] * float(band.mean) for band in bands), 0.0


@fall_back_to_cpu
def read_masked_level(planes: Tensor, known: Tensor) -> float:
    """Estimate the white noise level of real (P, H, W) planes from their `known` pixels, or NaN if they are too few.

    Low cosine frequencies are fitted to the known pixels of each patch. Patches are ranked by the fit's power, and the
    noise is read from what it leaves.
    """
    size = min(math.ceil(math.sqrt(MASKED_PIXELS / max(float(known.float().mean()), 0.05))), *planes.shape[1:])
    stride = choose_stride(planes.numel(), MOST_MASKED_PATCHES)
    patches, seen = (_cut_patches(each, size, stride).flatten(0, 2).double() for each in (planes, known))
    waves, count = get_table(make_cosine_basis, size, patches), seen.sum(1)
    basis = torch.stack([torch.outer(waves[i], waves[j]).flatten() for i in range(5) for j in range(5 - i)], 1)
    centred = seen * (patches - (seen * patches).sum(1, keepdim=True) / count[:, None].clamp_min(1))
    gram = (seen @ (basis[:, :, None] * basis[:, None]).flatten(1)).unflatten(1, (basis.shape[1], -1))
    root = torch.linalg.cholesky(gram + 1e-10 * torch.eye(basis.shape[1], dtype=gram.dtype, device=gram.device))
    fitted = torch.linalg.solve_triangular(root, (centred @ basis)[..., None], upper=False).square().sum((1, 2))
    # Where whole lines are missing, some of the frequencies cannot be told apart, and take up no pixel.
    rank, total = (root.diagonal(dim1=1, dim2=2) > 1e-3).sum(1).clamp_min(1), centred.square().sum(1)
    # Saturated and padded areas hold no noise to read.
    usable = (count >= rank + 8) & (total > 1e-20 * patches.square().sum(1))
    if not usable.any():
        return 0.0 if (count >= rank + 8).any() else math.nan
    flattest = (fitted / rank)[usable].argsort()[: max(int(MASKED_SHARE * int(usable.sum())), LEAST_PATCHES // 4)]
    return math.sqrt(max(float((total - fitted)[usable][flattest].sum() / (count - rank)[usable][flattest].sum()), 0.0))
