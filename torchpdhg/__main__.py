import sys

from torchpdhg.cli import main

sys.exit(main())
