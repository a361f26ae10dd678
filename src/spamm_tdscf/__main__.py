import sys

from spamm_tdscf.cli.command import main

sys.exit(main())
