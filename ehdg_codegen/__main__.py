"""`python -m ehdg_codegen` is the `ehdg` command."""

import sys

from .cli import main

sys.exit(main())
