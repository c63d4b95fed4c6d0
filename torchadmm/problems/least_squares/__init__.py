"""Many penalised least-squares problems at once, from Gram matrices."""
