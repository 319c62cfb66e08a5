import sys

from torchpdhg.cli import as_module

sys.exit(as_module())
