"""What all reinforcement learners share: hardware, limits on training, and batched environments."""
