"""The rows that have been forecast, and wait for their outcomes."""
