"""Safe file access: bounded reading, YAML, checkpoints, bundled files, and writing whole or not at all."""
