"""How a method that samples through emulators concludes: its summary, its predictions and its warnings."""
