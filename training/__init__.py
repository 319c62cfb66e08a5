"""Training with Lightning. It needs the `train` extra."""

from torchpdhg.core.checks import import_extra

for _module in ("lightning", "torchmetrics", "torchvision"):
    import_extra(_module, "train")

from torchpdhg.training.ellipse_data import EllipseData  # noqa: E402
from torchpdhg.training.image_data import DeblurData, DenoiseData  # noqa: E402
from torchpdhg.training.module import Reconstruction  # noqa: E402
from torchpdhg.training.mri_data import DynamicMRIData, MRIData  # noqa: E402
from torchpdhg.training.operator_data import CTData, InverseData, OperatorData  # noqa: E402

__all__ = [
    "CTData",
    "DeblurData",
    "DenoiseData",
    "DynamicMRIData",
    "EllipseData",
    "InverseData",
    "MRIData",
    "OperatorData",
    "Reconstruction",
]
