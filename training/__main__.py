import sys

from torchpdhg.training.cli import main
from torchpdhg.workflow.console import run_reporting_errors

sys.exit(run_reporting_errors(main))
