"""`python -m attnfit` is `attnfit`."""

from attnfit.cli.app import run

if __name__ == "__main__":
    run()
