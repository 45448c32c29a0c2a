"""`python -m mpec_demand` is the `mpec-demand` command."""

import sys

from .jobs.main import main

if __name__ == "__main__":
    sys.exit(main())
