import sys

from navindex.cli import main

sys.exit(main())
