"""What follows a fit: impacts, comparison, prediction, sensitivity and storage."""
