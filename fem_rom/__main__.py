"""`python -m fem_rom` is the fem-rom command."""

import sys

from fem_rom.cli.main import main

sys.exit(main())
