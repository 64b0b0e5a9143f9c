"""The report's figures. Each module makes the charts that a store has the data for."""
