"""Flaws to add to clean scans."""

import numpy as np
import scipy.ndimage
import torch


def stripes(sinogram, strength):
    """Each kind of stripe, by name, as a flawed copy of the (angles, detectors) line integrals."""
    (views, count), random = sinogram.shape, np.random.default_rng(1)
    columns, time = (
        (count * np.array([0.2, 0.31, 0.42, 0.56, 0.63, 0.77])).astype(int),
        np.linspace(0, 1, views)[:, None],
    )

    def offsets(course=1.0, width=1, every=1):
        result = np.zeros(sinogram.shape)
        for number, column in enumerate(columns[::every]):
            result[:, column : column + width] = strength * course * (-1) ** number * (1 - 0.1 * number)
        return result

    stuck = sinogram.copy()
    stuck[:, columns[:3]], stuck[:, columns[3] : columns[3] + 3] = [3, 0, 0.5], 1
    added = {
        "one column": offsets(),
        "16 columns": offsets(width=16, every=2),
        "soft edges": scipy.ndimage.gaussian_filter1d(offsets(width=12, every=2), 1.5),
        "all columns": strength / 5 * random.standard_normal(count),
        "part of the turn": offsets((time > 0.3) & (time < 0.7)),
        "drifting": offsets(1.5 * time, 2),
        "flickering": offsets(random.standard_normal((views, 1))),
    }
    return {name: (sinogram + own).astype(np.float32) for name, own in added.items()} | {"dead": stuck}


def zingers(counts, flat, height, share=1e-3):
    return counts + height * flat * (np.random.default_rng(2).random(counts.shape) < share)


def folded(coil_images, share):
    """With a field of view of this share of the object's width."""
    strength = coil_images.norm(dim=0)
    first, last = (strength.amax(0) > 0.15 * strength.max()).nonzero()[[0, -1], 0].tolist()
    width = int(share * (last - first)) // 4 * 4
    places = (torch.arange(coil_images.shape[2]) - (first + last - width) // 2) % width
    return coil_images.new_zeros((*coil_images.shape[:2], width)).index_add(2, places, coil_images)


def spokes(side, count, turn):
    """With twice the side in samples, less a margin for delays. `turn` is in degrees, or None for the golden angle."""
    angles = torch.arange(count).double() * np.radians(111.246 if turn is None else turn / count)
    return torch.view_as_real((torch.arange(6 - side, side - 6) + 0.5) / 2 * torch.exp(1j * angles[:, None])).float()


def delayed(points, delays):
    return points + (points[:, 1:2] - points[:, :1]) @ torch.as_tensor(delays).float()
