"""`python -m attnfit` is `attnfit`."""

from attnfit.cli.app import main

if __name__ == "__main__":
    main()
