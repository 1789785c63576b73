"""`python -m bayesar` is the `bayesar` command."""

import sys

from bayesar.cli import main

if __name__ == "__main__":
    sys.exit(main())
