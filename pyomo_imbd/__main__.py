"""`python -m pyomo_imbd` is the `imbd` command."""

import gc
import sys

from pyomo_imbd.cli import main


def run() -> int:
    """`main` in a process of its own, which ends with it."""
    # A model is millions of objects. Searching them for garbage, and freeing them one by one at
    # the end, would take a tenth of the time. Only a sweep leaves any garbage before then.
    if sys.argv[1:2] != ["sweep"]:
        gc.disable()
    code = main()
    gc.freeze()
    return code


if __name__ == "__main__":
    sys.exit(run())
