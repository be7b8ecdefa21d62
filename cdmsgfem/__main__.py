"""``python -m cdmsgfem``, which is the command ``cdmsgfem``."""

import sys

from cdmsgfem.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
