"""What is asked of a finished campaign: predictions, validation, sensitivity and synthetic data."""
