import sys

from jaxnlme._cli import main

sys.exit(main())
