"""Running pure tasks on workers, and remembering their results."""
