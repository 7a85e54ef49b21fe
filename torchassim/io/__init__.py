"""Readers and writers. Units and axis directions are converted here and nowhere else."""
