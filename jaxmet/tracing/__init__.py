"""Reading traced programs, and compiling them in pieces that outlive an edit."""
