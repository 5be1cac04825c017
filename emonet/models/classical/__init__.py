"""Classical models of feature vectors, and the wrapper for any scikit-learn estimator."""
