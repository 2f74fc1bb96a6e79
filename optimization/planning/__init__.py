"""What to build: assessments of a plant's flexibility."""
