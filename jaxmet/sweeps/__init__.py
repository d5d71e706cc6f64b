"""Many solves: batches and labels."""
