"""`python -m attnfit.fit DATA` is `attnfit fit DATA`."""

import sys

from attnfit.cli.app import run

if __name__ == "__main__":
    run(["fit", *sys.argv[1:]])
