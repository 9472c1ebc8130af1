"""``python -m rec_dist`` is the ``rec-dist`` command."""

import sys

from rec_dist.cli.main import main

sys.exit(main())
