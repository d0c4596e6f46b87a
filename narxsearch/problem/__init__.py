"""What is to be fitted: the data in its folds, the criterion, and what the user knows."""
