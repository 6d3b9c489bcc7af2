"""`python -m pyrocopula` is the `pyrocopula` command."""

import sys

from pyrocopula.cli import main

if __name__ == "__main__":
    sys.exit(main())
