"""scikit-learn's estimators as experts."""
