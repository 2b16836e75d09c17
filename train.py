"""Train a model from a config: ``python train.py --config denoise-quick``."""

import sys

from deepadmm.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
