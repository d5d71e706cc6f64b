"""`Solution`, its labelled data and its pictures."""
