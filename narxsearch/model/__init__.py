"""What a user holds: the model, its file, its equations and its responses."""
