import sys

from torchadmm.cli import main

sys.exit(main())
