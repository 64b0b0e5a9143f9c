"""What `emulator` does otherwise for a stochastic simulator. `docs/scatter.md` describes it."""
