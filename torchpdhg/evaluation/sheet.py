"""The sheet of pictures of an evaluation: each method's result beside the target, with a zoom and an error map."""

import io
from collections.abc import Mapping

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

from torchpdhg.storage.escaping import escape

# In pixels: the longer side of a panel, the gap between panels, and the height of a line of text.
SIDE, GAP, LINE = 288, 6, 17
ZOOM = 4
# The share of the pixels of a typical method's error map that are not white.
ERROR_QUANTILE = 0.995


def draw_comparison(title: str, target: Tensor, results: Mapping[str, tuple[Tensor | None, str]]) -> Image.Image:
    """Draw a column for the (channels, H, W) target and for each method's result, which comes with its caption.

    Images are on a scale of 0 to 1, and a method that failed has None. All error maps share one scale.
    """
    errors = {name: (image - target).abs().mean(0, True) for name, (image, _) in results.items() if image is not None}
    levels = [error.flatten().kthvalue(max(int(ERROR_QUANTILE * error.numel()), 1))[0] for error in errors.values()]
    white = max(float(torch.stack(levels).median()), 1e-6)
    rows, columns = _find_detail(target)
    factor = SIDE / max(target.shape[1:])
    size = max(round(factor * target.shape[2]), 1), max(round(factor * target.shape[1]), 1)
    pitch = max(size[0], SIDE * 2 // 3) + GAP
    width = max(GAP + pitch * (1 + len(results)), 2 * SIDE)
    sheet = Image.new("RGB", (width, 3 * (LINE + size[1] + GAP) + 2 * GAP), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(LINE - 4)
    draw.text((GAP, GAP), escape(title), "black", font)
    for number, (name, (image, caption)) in enumerate([("", (target, "")), *results.items()]):
        left, top = GAP + number * pitch, GAP + 3 * LINE
        draw.rectangle((left - GAP, GAP + LINE, width, top), "white")
        for line, text in enumerate([escape(name) or "target", caption], 1):
            draw.text((left, GAP + line * LINE), text, "black", font)
        panels = (
            []
            if image is None
            else [image, image[:, rows, columns], *([errors[name] / white] if name in errors else [])]
        )
        for row, panel in enumerate(panels):
            sheet.paste(_render(panel, size), (left, top + row * (size[1] + GAP)))
    corners = columns.start, rows.start, columns.stop, rows.stop
    draw.rectangle([factor * own + shift for own, shift in zip(corners, (GAP, top) * 2, strict=True)], outline="orange")
    draw.text((GAP, top + 2 * (size[1] + GAP)), f"Errors: white is\n{white:.2g} of the range", "black", font)
    return sheet


def _find_detail(target: Tensor) -> tuple[slice, slice]:
    """Find the window for the zoom: the one in which the target has the most edges."""
    grey = target.mean(0)
    edges = sum(slope.abs() for slope in torch.gradient(grey))
    sides = [max(length // ZOOM, 1) for length in grey.shape]
    strides = [max(side // 4, 1) for side in sides]
    detail = functional.avg_pool2d(torch.as_tensor(edges)[None], sides, strides)[0]
    row, column = (n * stride for n, stride in zip(divmod(int(detail.argmax()), detail.shape[1]), strides, strict=True))
    return slice(row, row + sides[0]), slice(column, column + sides[1])


def _render(image: Tensor, size: tuple[int, int]) -> Image.Image:
    colours = image if len(image) == 3 else image.mean(0).expand(3, -1, -1)
    picture = Image.fromarray((255 * colours.clamp(0, 1)).round().byte().permute(1, 2, 0).contiguous().numpy())
    return picture.resize(size, Image.Resampling.NEAREST if size[0] >= 2 * picture.width else Image.Resampling.LANCZOS)


def encode_sheet(comparisons: list[Image.Image]) -> bytes:
    """Stack the comparisons from top to bottom, as the contents of one PNG file."""
    size = max(each.width for each in comparisons), sum(each.height for each in comparisons)
    sheet, top, file = Image.new("RGB", size, "white"), 0, io.BytesIO()
    for each in comparisons:
        sheet.paste(each, (0, top))
        top += each.height
    sheet.save(file, "PNG")
    return file.getvalue()
