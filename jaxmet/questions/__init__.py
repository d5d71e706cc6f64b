"""Ask the questions. Each file has an equation, its arguments, and its use of an operator."""
