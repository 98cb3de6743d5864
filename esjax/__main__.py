"""`python -m esjax` is the `esjax` command."""

import sys

from esjax.cli import main

sys.exit(main())
