"""`python -m robustopt`."""

import sys

from robustopt.cli import main

if __name__ == "__main__":
    sys.exit(main())
