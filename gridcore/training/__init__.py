"""What the training of every kind of model shares: Lightning's Trainer, and the saved progress."""
