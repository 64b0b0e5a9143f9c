"""What several methods need, and the steps that every method ends with."""
