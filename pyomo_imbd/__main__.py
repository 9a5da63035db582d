"""`python -m pyomo_imbd` is the `imbd` command."""

import sys

from pyomo_imbd.cli import main

if __name__ == "__main__":
    sys.exit(main())
