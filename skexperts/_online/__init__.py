"""The main loop, the checks before it, and the sources of its forecasts."""
