import sys

from torchpdhg.cli import train

sys.exit(train())
