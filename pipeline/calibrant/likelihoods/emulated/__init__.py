"""The likelihood through emulators, with a file for each way of doing its algebra."""
