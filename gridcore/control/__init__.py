"""What all controllers share: their interface, the step loop, the baselines and the state file."""
