import sys

from petda.cli.main import main

sys.exit(main())
