"""Forecasts and outcomes in, weights and the mixed forecast out. Nothing here is public."""
