"""What a log can and cannot tell, from quick models of it."""
