"""`python -m ehdg_codegen` is the `ehdg` command."""

import sys

from .cli import script

sys.exit(script())
