"""What a job would give away, and the noise that an owner needs against it. No Flower or files."""
