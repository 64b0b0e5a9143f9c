"""The report's figures. Each module yields the charts that a store has the data for."""
