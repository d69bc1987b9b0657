"""`python -m host_sim` is the `bms` command."""

from host_sim.cli import main

raise SystemExit(main())
