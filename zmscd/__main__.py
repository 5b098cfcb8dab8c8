"""``python -m zmscd``."""

import sys

from zmscd._cli import main

if __name__ == "__main__":
    sys.exit(main())
