"""``python -m bigemu`` is the ``bigemu`` command."""

import sys

from bigemu.cli import main

if __name__ == "__main__":
    sys.exit(main())
