"""Models made of physical equations: their text, and the system that it defines."""
