import sys

from torchpdhg.console import exit_status
from torchpdhg.training.cli import main

sys.exit(exit_status(main))
