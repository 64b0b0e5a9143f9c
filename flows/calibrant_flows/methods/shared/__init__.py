"""What the flows of several methods have in common."""
