"""`python -m attnfit.fit DATA` is `attnfit fit DATA`."""

import sys

from attnfit.cli.app import main

if __name__ == "__main__":
    main(["fit", *sys.argv[1:]])
