"""What the pipelines and commands share: options, jobs, checkpointed work across ranks, and tiling."""
