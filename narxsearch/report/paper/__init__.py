"""The paper's tables and figures, built from a search's recorded files."""
