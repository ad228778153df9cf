"""`python train.py ...` is `gaugediff train ...`, whose jobs Hydra runs."""

import sys

from gaugediff.experiment.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
