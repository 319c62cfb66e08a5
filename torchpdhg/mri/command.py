"""The `torchpdhg mri` command, which plans a reconstruction job for each k-space file."""

from torchpdhg.mri.pipeline import MRIPipeline
from torchpdhg.mri.reading import is_kspace_file
from torchpdhg.workflow.jobs import Batch, Request, find_jobs, plan_scans


def plan_batch(request: Request) -> Batch:
    """Plan the reconstruction of a file of k-space, or of each such file in a folder."""
    return plan_scans(request, MRIPipeline(**request.options), find_jobs(request, is_kspace_file))
