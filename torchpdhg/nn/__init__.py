from torchpdhg.nn.cnn import CNN
from torchpdhg.nn.learned_primal_dual import LearnedPrimalDual
from torchpdhg.nn.tasks import Deblurrer, Denoiser, MRIReconstructor
