"""``python -m gpurecon``, which is how torchrun starts it."""

import sys

from gpurecon.cli import main

if __name__ == "__main__":
    sys.exit(main())
