"""`python -m pyomo_imbd` is the `imbd` command."""

import gc
import sys

from pyomo_imbd.cli import main


def run() -> int:
    """`main` in a process of its own, which ends with it."""
    # A model is millions of objects. Searching them for garbage, and freeing them one by one at
    # the end, would take a tenth of the time. A study of many solves does leave garbage.
    arguments = sys.argv[1:]
    if not any(word in ("sweep", "schedule") or word.startswith("--conti") for word in arguments):
        gc.disable()
    code = main()
    gc.freeze()
    return code


if __name__ == "__main__":
    sys.exit(run())
