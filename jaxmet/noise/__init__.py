"""Put the jump laws behind one interface."""
