"""Run many solves: in batches, with second tries, and with labelled results."""
