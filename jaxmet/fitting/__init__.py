"""The likelihood of observed exit times, and its maximum."""
