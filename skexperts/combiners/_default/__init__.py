"""The default combiner, and the guards that only it has."""
