"""`python train.py ...` is `gaugediff train ...`, which runs its jobs under @hydra.main."""

import sys

from gaugediff.experiment.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
