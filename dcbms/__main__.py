"""The command line, as `python -m dcbms`."""

import sys

from dcbms.cli import main

sys.exit(main())
