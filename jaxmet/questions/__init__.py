"""One file a question: its equation, its arguments, and what it does with an operator."""
