"""The Lightning training loop that all networks share."""
