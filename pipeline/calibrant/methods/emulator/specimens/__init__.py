"""What `emulator` does otherwise for a campaign with specimens: its survey, its shift and its picks' draws."""
