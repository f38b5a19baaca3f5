"""`python -m hawkax` is the `hawkax` command."""

import sys

from hawkax.cli import main

sys.exit(main())
