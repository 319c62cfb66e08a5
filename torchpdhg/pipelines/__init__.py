"""From a scanner's file to a picture: all that `torchpdhg mri` and `torchpdhg ct` do, whole or step by step."""

from torchpdhg.ct.pipeline import CTPipeline, ct
from torchpdhg.mri.pipeline import MRIPipeline, mri

__all__ = ["CTPipeline", "MRIPipeline", "ct", "mri"]
