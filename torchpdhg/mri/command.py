"""The `torchpdhg mri` command, which plans a reconstruction job for each k-space file."""

from torchpdhg.mri.pipeline import MRIPipeline
from torchpdhg.mri.reading import is_kspace_file
from torchpdhg.workflow.jobs import Batch, Request, find_jobs, plan_scans


def plan_batch(request: Request) -> Batch:
    """List the input and output paths of `torchpdhg mri`, with the function that reconstructs each k-space file."""
    return plan_scans(request, MRIPipeline(**request.options), find_jobs(request, is_kspace_file))
