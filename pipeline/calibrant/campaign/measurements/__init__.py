"""The measurements: experiments, outputs, and what the campaign says of their errors."""
