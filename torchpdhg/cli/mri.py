"""`torchpdhg mri`."""

import math
import warnings
from argparse import Namespace

import numpy as np
from torch import Tensor
from tqdm import trange

from torchpdhg.cli.batch import Job, jobs_of, model_of, run_jobs, say
from torchpdhg.cli.mri_maps import map_source
from torchpdhg.cli.mri_slices import Misfit, reconstruct_slice
from torchpdhg.cli.mri_survey import ANYWAY, surveyed
from torchpdhg.core.checks import import_extra
from torchpdhg.io.files import FileError, release, spool
from torchpdhg.io.kspace import is_kspace_file, open_scan
from torchpdhg.io.reconstructions import require_format, write_reconstruction
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.nn import MRIReconstructor

# Shares of the data, beyond their noise, that are left unexplained: the first is a warning, and the second an error.
DOUBTFUL, WRONG = 0.08, 0.25
# Slices with less of the strongest one's energy are mostly noise, and are not judged alone.
FAINT = 0.1


def run(options: Namespace) -> int:
    model = model_of(options, MRIReconstructor)
    if options.undersample is not None:
        import_extra("skimage.metrics", "mri")
    choices = Choices(options.key, options.coil_axis, options.slice_axis, options.volume, options.encoding)

    def process(job: Job) -> None:
        require_format(job.target)
        with open_scan(job.source, choices) as stored:
            require_format(job.target, stored.geometry)
            scan = surveyed(stored, options.fftshift, options.force)
            # The results wait on disk, so memory holds one slice however many there are.
            images, misfits, scores = spool(scan.geometry.shape, np.complex64, job.target.parent), [], []
            notes = scan.notes
            with map_source(scan, options) as source:
                for index in trange(scan.slices, unit="slice", leave=False, disable=options.quiet or None):
                    result = reconstruct_slice(scan, index, source, model, options)
                    images.reshape(-1, *images.shape[-2:])[index] = result.image.cpu().numpy()
                    release(images)
                    misfits.append(result.misfit)
                    notes = result.notes | notes
                    if result.reference is not None and result.reference.any():
                        scores.append(_scores(result.image, result.reference))
            _judge(scan, misfits, options)
            write_reconstruction(job.target, images, scan)
            size = "{} slice(s) of {}×{} from {} coil(s)".format(
                scan.slices, *images.shape[-2:], len(scan.read(scan.slices - 1))
            )
            say(options, f"{job.target}: {'; '.join([size, *notes.values()])}")
        if scores:
            print("{}: PSNR {:.2f} dB, SSIM {:.4f}".format(job.source, *np.mean(scores, 0)))

    return run_jobs(options, jobs_of(options, is_kspace_file, f".{options.format}"), process)


def _scores(image: Tensor, reference: Tensor) -> list[float]:
    metrics = import_extra("skimage.metrics", "mri")
    pair = [(each.abs() / reference.abs().max()).cpu().numpy() for each in (reference, image)]
    return [
        measure(*pair, data_range=1) for measure in (metrics.peak_signal_noise_ratio, metrics.structural_similarity)
    ]


def _judge(scan: Scan, misfits: list[Misfit], options: Namespace) -> None:
    """Say so, with the likely cause, where the picture does not explain the measurements."""
    strongest = max(misfit.energy for misfit in misfits)
    strong = [misfit for misfit in misfits if misfit.energy >= FAINT * strongest]
    least, result = (math.sqrt(max(misfit[part] / misfit.energy for misfit in strong)) for part in (0, 1))
    if least > DOUBTFUL:
        if options.maps is not None or options.calibration is not None:
            flag = "--maps" if options.maps else "--calibration"
            cause = f"check that {flag} belongs to this scan, with the same field of view"
        elif options.sets == 1:
            cause = "the object may fold over; drop --sets, or pass --sets 2"
        else:
            cause = "its axes may be misread (--coil-axis, --slice-axis, --volume), " if scan.bare else ""
            cause += "its lines may disagree through motion or uncorrected EPI, "
            cause += "or its maps may be poor (--sets, --calibration, --maps)"
        message = f"no image explains {least:.0%} of the data, beyond their noise: {cause}"
        if least > WRONG and not options.force:
            raise FileError(scan.path, f"{message}; {ANYWAY}")
        warnings.warn(f"{scan.path}: {message}", stacklevel=1)
    elif result > 2 * DOUBTFUL:
        cause = "drop --model" if options.model else "lower --weight, or raise --max-iter"
        message = f"the image leaves {result:.0%} of the data unexplained, beyond their noise: {cause}"
        if options.model and result > 2 * WRONG and not options.force:
            raise FileError(scan.path, f"{message}; {ANYWAY}")
        warnings.warn(f"{scan.path}: {message}", stacklevel=1)
