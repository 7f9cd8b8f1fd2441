"""What a fit promises, and nothing else."""
