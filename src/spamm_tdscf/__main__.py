import sys

from spamm_tdscf.cli import main

sys.exit(main())
