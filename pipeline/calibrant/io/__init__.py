"""Reading users' files: tables of any kind, runs that were made elsewhere, and the results of runs made by hand."""
