"""What the point estimators share: the compressed data, searches, sandwich covariances and SGD."""
