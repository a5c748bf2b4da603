"""Tables of ready-made forecasts: points, quantiles and class probabilities."""
