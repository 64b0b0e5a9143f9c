from calibrant_flows.cli import main

main()
