"""What every solver shares: the loop, its settings, agreement between ranks, checkpoints and the history."""
