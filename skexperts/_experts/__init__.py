"""Any learner in, its forecasts before each outcome out. Nothing here is public."""
