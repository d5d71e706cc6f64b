"""What a user asks. The methods are known only through `protocol.py`."""
