"""Fixed weights, corrections and calibrations that are solved for on a whole table."""
