"""What the pipelines and commands share: options, the parts of a job, and tiles."""
