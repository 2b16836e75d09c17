"""``python -m deepadmm``."""

import sys

from deepadmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
