"""`python train.py ...` is `gaugediff train ...`."""

import sys

from gaugediff.experiment.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
