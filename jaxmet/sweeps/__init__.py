"""Many solves: batches, second tries and labels."""
