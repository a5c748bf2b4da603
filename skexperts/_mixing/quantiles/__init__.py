"""Mixes quantiles, by a method of their own."""
