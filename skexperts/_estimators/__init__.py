"""scikit-learn's conventions around the experts and the mixer. Import them from skexperts."""
