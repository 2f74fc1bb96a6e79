"""What all reinforcement learners share: the choice of hardware, and batched environments."""
