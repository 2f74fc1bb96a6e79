"""The forecasters' architectures and their settings."""
