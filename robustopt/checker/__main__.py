"""`python -m checker FILE [--data CSV]` exits with 0 only for a valid certificate."""

import argparse
import csv
import sys

from .tables import read_csv
from .verdict import check

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="checker", description="Check a robustopt certificate.")
    parser.add_argument("file")
    parser.add_argument("--data", help="a comma-separated table that it must be about")
    options = parser.parse_args()
    try:
        verdict = check(options.file, None if options.data is None else read_csv(options.data))
    except (OSError, UnicodeError, csv.Error) as error:
        parser.error(str(error))
    print(verdict)
    sys.exit(0 if verdict.valid else 1)
