"""The adaptive proximal ADMM of Maia, Gutman, Monteiro and Silva."""
