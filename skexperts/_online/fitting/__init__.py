"""What an ensemble's fit does beyond the main loop."""
