"""`python -m calibrant_flows` is the `calibrant` command. Job scripts start it so, since it needs no PATH."""

from calibrant_flows.cli import main

main()
