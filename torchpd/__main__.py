import sys

from torchpd.cli import main

sys.exit(main())
