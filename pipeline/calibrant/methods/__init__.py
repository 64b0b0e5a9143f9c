"""Each calibration method's own mathematics."""
