import sys

from torchpd.testing.installation import main

sys.exit(main())
