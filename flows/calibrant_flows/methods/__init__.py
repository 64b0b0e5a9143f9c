"""One flow for each method. A flow reads like its method's outline; the mathematics is in `calibrant.methods`."""
