"""General numerical methods, which know nothing of plants or models."""
