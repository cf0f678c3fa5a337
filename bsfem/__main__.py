"""`python -m bsfem` is the `bsfem` command."""

from bsfem.cli import main

raise SystemExit(main())
