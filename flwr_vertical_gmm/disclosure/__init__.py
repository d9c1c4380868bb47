"""What a job would give away, worked out before it runs. No Flower, files or cryptography."""
