"""Reads what users pass in. No other package knows pandas, polars or Arrow."""
